/** Orders the blocks whose sub-plans must be counted, and says how long that will take. */
import type { Query, TableRef, TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import { byKey, groupBy } from '../records.js';

/** Rough costs in milliseconds. Only their proportions matter once some work has been timed. */
const MS_PER_TABLE = 5;
const MS_PER_ROW_SCANNED = 2e-4;
const MS_PER_ROW_READ = 6e-4;
const MS_PER_ROW_JOINED = 2e-6;
/** The forecast trusts the costs above as much as it trusts this much timed work. */
const PRIOR_MS = 5000;

export interface BlockWork<T> {
  readonly query: Query;
  readonly subplans: readonly T[];
  /** The tables that the sub-plans have. */
  readonly tables: TableSet;
  readonly readMs: number;
  readonly msPerSubplan: number;
}

/** Equal for two references that read the same rows, so that the second is found in memory. */
function scanName({ schema, name, alias, filters }: TableRef): string {
  return JSON.stringify([schema, name, alias, filters.map(({ predicate, sql }) => sql ?? predicate)]);
}

const readMsOf = ({ tuples = 0, rows = 0 }: TableRef): number =>
  MS_PER_TABLE + tuples * MS_PER_ROW_SCANNED + rows * MS_PER_ROW_READ;

/** Blocks that share their costliest scan come together, and cheap groups first, so that a budget covers the most. */
export function planWork<T extends { query: Query; set: TableSet }>(subplans: readonly T[]): BlockWork<T>[] {
  const blocks = [...byKey(subplans, ({ query }) => query)].map(([query, own]) => {
    const tables = own.reduce((all, { set }) => all | set, 0);
    const refs = tablesIn(tables).map((table) => query.tables[table]);
    const [costliest] = refs.toSorted((a, b) => readMsOf(b) - readMsOf(a));
    return { query, subplans: own, tables, refs, costliest };
  });
  // A block with more tables is likelier to read every column that the others need.
  blocks.sort((a, b) => b.query.tables.length - a.query.tables.length);
  return groupBy(blocks, ({ costliest }) => scanName(costliest))
    .sort(([a], [b]) => readMsOf(a.costliest) - readMsOf(b.costliest))
    .flatMap((group) =>
      group.map(({ refs, costliest, ...block }, i) => ({
        ...block,
        readMs: refs.reduce((total, ref) => total + (i > 0 && ref === costliest ? 0 : readMsOf(ref)), 0),
        msPerSubplan: 0.2 + Math.max(...refs.map(({ rows = 0 }) => rows)) * MS_PER_ROW_JOINED,
      })),
    );
}

export class Forecast {
  private readonly startedAt = performance.now();
  private doneMs = 0;
  private readonly totalMs: number;

  constructor(work: readonly BlockWork<unknown>[]) {
    this.totalMs = work.reduce((total, one) => total + one.readMs + one.subplans.length * one.msPerSubplan, 0);
  }

  /** `ms` is what the finished work was expected to take. */
  advance(ms: number): void {
    this.doneMs += ms;
  }

  get msLeft(): number {
    const pace = (performance.now() - this.startedAt + PRIOR_MS) / (this.doneMs + PRIOR_MS);
    return Math.max(0, this.totalMs - this.doneMs) * pace;
  }
}

export function formatWait(ms: number): string {
  const seconds = Math.max(1, Math.round(ms / 1000));
  if (seconds >= 100) return `${Math.round(seconds / 60)} min`;
  return `${seconds < 20 ? seconds : 5 * Math.round(seconds / 5)} s`;
}
