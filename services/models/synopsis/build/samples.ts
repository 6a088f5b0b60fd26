/** The second half of training: every table's sample and parent samples, packed within the file's size. */
import type { TableData } from '../../../query/table-data.js';
import { Random } from '../../../support/random.js';
import type { TrainingContext } from '../../estimator.js';
import { keyNumbers } from '../key-number.js';
import type { Domain, ParentJoin, TableSynopsis } from '../synopsis.js';
import { COARSE_SAMPLE, packTable } from '../synopsis.js';
import { gatherCandidates } from './candidates.js';
import type { DomainBuilder } from './domains.js';
import type { EarlierModel } from './earlier.js';
import { readParents } from './parents.js';
import type { Pool } from './pool.js';
import type { Progress } from './progress.js';
import { expectedBytes, FEWEST_ROWS, shareOut } from './sizes.js';
import { sampleTable } from './table-sample.js';

export interface SamplePlan {
  readonly context: TrainingContext;
  readonly builder: DomainBuilder;
  readonly earlier?: EarlierModel;
  readonly domains: readonly Domain[];
  readonly parentJoins: readonly ParentJoin[];
  /** By table: the rows of its sample, if `bytes` allow. */
  readonly wanted: readonly number[];
  readonly bytes: number;
  readonly progress: Progress;
}

export interface PackedParents {
  readonly join: ParentJoin;
  readonly packed: Uint8Array;
}

/** One table's sample, with the parents of its rows. */
interface PackedTable {
  readonly packed: Uint8Array;
  readonly parents: readonly PackedParents[];
  readonly bytes: number;
}

function packedTable(table: TableSynopsis, parents: readonly PackedParents[]): PackedTable {
  const packed = packTable(table);
  return { packed, parents, bytes: parents.reduce((sum, parent) => sum + parent.packed.length, packed.length) };
}

async function packParents(plan: SamplePlan, join: ParentJoin, childSample: TableData): Promise<PackedParents[]> {
  const { context, builder, earlier, domains } = plan;
  const { child, parent } = join;
  if (earlier && !builder.pools[child.table] && !builder.pools[parent.table]) {
    return [{ join, packed: packTable(earlier.parents(join, domains)) }];
  }
  const keys = builder.memberships[parent.table].map((key) => ({ ...key, known: builder.keyBucketsOf(key.domain) }));
  if (keys.some(({ known }) => !known)) return [];
  const sample = await readParents(context.schema, context.data, join, childSample, builder.pools[parent.table]);
  if (!sample) return [];
  const memberships = keys.map(({ domain, member, key, known }) => ({
    domain,
    member,
    buckets: known?.bucketsOf(keyNumbers(sample, key.columns)) as Uint16Array,
    presence: new Float32Array(),
  }));
  const unseen = new Float32Array(sample.rows);
  return [{ join, packed: packTable({ sample, unseen, histograms: new Map(), missedRows: 0, memberships }) }];
}

async function withParents(plan: SamplePlan, index: number, table: TableSynopsis): Promise<PackedTable> {
  const parents: PackedParents[] = [];
  for (const join of plan.parentJoins) {
    if (join.child.table === index) parents.push(...(await packParents(plan, join, table.sample)));
  }
  return packedTable(table, parents);
}

/** Roughly what the table takes with a sample of `rows`. A parent that was not read is taken to be like its child. */
function needOf({ builder, parentJoins }: SamplePlan, index: number, rows: number): number {
  const own = builder.pools[index] as Pool;
  const parents = parentJoins.filter(({ child }) => child.table === index).map(({ parent }) => parent.table);
  return [index, ...parents].reduce(
    (sum, table) =>
      sum + expectedBytes(builder.pools[table] ?? own, Math.min(rows, own.rows), builder.memberships[table].length),
    0,
  );
}

/** The largest sample, up to the wanted rows, whose bytes stay within the allowance. */
async function sampleWithin(
  plan: SamplePlan,
  index: number,
  allowance: number,
): Promise<PackedTable & { rows: number }> {
  const { context, builder } = plan;
  const pool = builder.pools[index] as Pool;
  const sides = builder.sidesOf(index);
  const shrunk = (rows: number, bytes: number): number =>
    Math.max(FEWEST_ROWS, Math.floor((0.93 * rows * allowance) / bytes));
  let rows = Math.min(plan.wanted[index], pool.rows);
  // The guess is rough, so it only spares the first try when that is sure to be far too large.
  if (needOf(plan, index, rows) > 1.5 * allowance) rows = shrunk(rows, needOf(plan, index, rows));
  const candidates = await gatherCandidates(context.data, index, builder.pools, sides, rows);
  const random = new Random(context.seed, `synopsis ${index}`);
  for (;;) {
    const table = await withParents(plan, index, sampleTable({ pool, sides, candidates }, rows, random));
    if (table.bytes <= allowance || rows <= FEWEST_ROWS) return { ...table, rows };
    rows = shrunk(rows, table.bytes);
  }
}

export async function buildSamples(plan: SamplePlan): Promise<{ tables: Uint8Array[]; parents: PackedParents[] }> {
  const { context, builder, earlier, domains, wanted } = plan;
  const tables: PackedTable[] = [];
  let { bytes } = plan;
  const unbuilt: { index: number; need: number }[] = [];
  for (const index of context.schema.tables.keys()) {
    if (builder.pools[index] || !earlier) unbuilt.push({ index, need: needOf(plan, index, wanted[index]) });
    else {
      tables[index] = await withParents(plan, index, earlier.table(index, domains));
      bytes -= tables[index].bytes;
    }
  }

  // Small tables go first, and leave what they do not need to the large ones.
  unbuilt.sort((a, b) => a.need - b.need);
  const needs = unbuilt.map(({ need }) => need);
  const shares = shareOut(needs, Math.max(1, bytes));
  let sharesLeft = shares.reduce((sum, share) => sum + share, 0);
  let coarse = 0;
  for (const [i, { index }] of unbuilt.entries()) {
    const table = await sampleWithin(plan, index, (bytes * shares[i]) / sharesLeft);
    tables[index] = table;
    bytes -= table.bytes;
    sharesLeft -= shares[i];
    if (table.rows < Math.min((builder.pools[index] as Pool).tableRows, COARSE_SAMPLE)) coarse++;
    plan.progress.finish('samples', index);
  }
  if (coarse > 0) {
    context.progress(
      `${coarse} tables have small samples. For better counts, raise --set megabytes or rows, or choose tables with --table.`,
    );
  }
  return { tables: tables.map(({ packed }) => packed), parents: tables.flatMap(({ parents }) => parents) };
}
