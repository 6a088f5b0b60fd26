/** What training says of its work. */
import type { JoinSource, Schema } from '../query/schema.js';
import { describeKey } from '../query/schema.js';
import { formatFigure, formatTable } from '../support/figures.js';
import type { Survey } from './database/catalog.js';
import type { TrainResult } from './train.js';
import type { ParsedStatement } from './workload-queries.js';

const MOST_PROBLEMS_SHOWN = 50;
const MOST_LISTED = 8;

type Print = (message: string) => void;

export interface SkippedStatement {
  readonly line: number;
  readonly reason: string;
}

export interface NamedJoin {
  readonly join: string;
  readonly source: JoinSource;
}

function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

/** The first few of a list of sentences. */
export function abridged(sentences: readonly string[]): readonly string[] {
  const more = sentences.length - MOST_LISTED;
  return more > 0 ? [...sentences.slice(0, MOST_LISTED), `There are ${more} more like these.`] : sentences;
}

export function reportTables({ schema: { database, tables }, sampled }: Survey, print: Print): void {
  const rows = tables.reduce((sum, table) => sum + table.rows, 0);
  const size = `${sampled.length > 0 ? 'about ' : ''}${counted(rows, 'row')}`;
  print(`Database ${database.name}: ${counted(tables.length, 'table')}, ${size}.`);
  if (sampled.length === 0) return;
  const more = sampled.length > MOST_LISTED ? ` and ${sampled.length - MOST_LISTED} more` : '';
  print(`Too large to read whole, and so sampled: ${sampled.slice(0, MOST_LISTED).join(', ')}${more}.`);
}

export function reportSkipped(path: string, statements: readonly ParsedStatement[], print: Print): SkippedStatement[] {
  const skipped = statements.flatMap(({ line, reason }) => (reason === undefined ? [] : [{ line, reason }]));
  for (const { line, reason } of skipped.slice(0, MOST_PROBLEMS_SHOWN)) print(`${path}, line ${line}: ${reason}`);
  const more = skipped.length > MOST_PROBLEMS_SHOWN ? ' (--json lists all the others)' : '';
  print(`Workload: ${statements.length - skipped.length} of ${statements.length} statements can be used${more}.`);
  const unbound = statements.filter((statement) => statement.unbound).length;
  if (unbound > 0) {
    print(`${unbound} of them have parameters without values. Their joins and their other filters are learned from.`);
  }
  return skipped;
}

export function nameJoins(schema: Schema): NamedJoin[] {
  return schema.joins.map(({ left, right, source }) => ({
    join: `${describeKey(schema, left)} = ${describeKey(schema, right)}`,
    source,
  }));
}

/** Lists a few joins, and counts many. */
export function reportJoins(schema: Schema, print: Print): void {
  const joins = nameJoins(schema);
  if (joins.length === 0) print('No joins were found. Name any with --join.');
  else if (joins.length <= MOST_LISTED) {
    print('Joins, with those that they imply:');
    for (const { join, source } of joins) print(`  ${join}  (${source})`);
  } else {
    const sources = [...new Set(joins.map(({ source }) => source))];
    const counts = sources.map((source) => `${source}: ${joins.filter((join) => join.source === source).length}`);
    print(`${counted(joins.length, 'join')} (${counts.join(', ')}). --json lists them.`);
  }
}

export function formatTrainResult({ file, kind, bytes, seconds, heldOut }: TrainResult): string {
  const wrote = `Wrote ${file}: ${kind}, ${(bytes / 1e6).toFixed(2)} MB, in ${seconds.toFixed(1)} s.`;
  if (heldOut.length === 0) return wrote;
  const rows = heldOut.flatMap(({ subplans, model, postgres }) =>
    [model, postgres].map(({ count, p50, p90, p95, p99 }, i) => [
      subplans,
      i === 0 ? kind : 'PostgreSQL',
      String(count),
      ...[p50, p90, p95, p99].map(formatFigure),
    ]),
  );
  return `${wrote}\n\n${formatTable([['held-out q-error', '', 'count', 'p50', 'p90', 'p95', 'p99'], ...rows], 2)}`;
}
