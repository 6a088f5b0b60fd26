/** True counts, to hold against the planner's. A count that fails or takes too long is undefined. */
import { quoteName } from '../../query/schema.js';
import type { Context } from '../context.js';
import type { Condition, Scan } from '../plans/conditions.js';
import type { Column, Table } from '../server/catalog.js';
import { tableSql } from '../server/catalog.js';
import { OWN_MARK } from '../server/give-way.js';
import { isSetback } from '../server/sandbox.js';

/** A larger table is sampled: 160 MB at the usual block size. */
const COUNTED_PAGES = 20_000;
/** Distinct values cannot be counted in a sample, so this is the largest table that is read whole for them. */
const MOST_PAGES_FOR_DISTINCT = 200_000;

async function firstRow({ sandbox }: Context, sql: string): Promise<(string | null)[] | undefined> {
  try {
    return await sandbox.transaction(async (trial) => {
      await trial.change('SET LOCAL jit = off');
      await trial.change('SET LOCAL max_parallel_workers_per_gather = 0');
      return (await trial.read(sql)).rows[0];
    });
  } catch (error) {
    if (isSetback(error)) return undefined;
    throw error;
  }
}

function fromOf({ table, alias }: Scan): string {
  return `FROM ONLY ${tableSql(table)} ${quoteName(alias)}`;
}

export interface Counts {
  readonly all: number;
  readonly together: number;
  readonly each: readonly number[];
}

export async function countRows(
  context: Context,
  scan: Scan,
  conditions: readonly Condition[],
): Promise<Counts | undefined> {
  const share = Math.min(1, COUNTED_PAGES / Math.max(scan.table.pages, 1));
  const sample = share < 1 ? `TABLESAMPLE SYSTEM (${100 * share}) REPEATABLE (${context.options.seed})` : '';
  const terms = conditions.map(({ sql }) => `(${sql})`);
  const counts = ['true', terms.join(' AND '), ...terms].map((term) => `pg_catalog.count(*) FILTER (WHERE ${term})`);
  const row = await firstRow(context, `SELECT ${OWN_MARK} ${counts.join(', ')} ${fromOf(scan)} ${sample}`);
  if (!row) return undefined;
  const [all, together, ...each] = row.map((cell) => Number(cell) / share);
  return { all, together, each };
}

export async function expectedRows(
  context: Context,
  scan: Scan,
  conditions: readonly Condition[],
): Promise<number | undefined> {
  const where = conditions.map(({ sql }) => `(${sql})`).join(' AND ');
  const [text] = (await firstRow(context, `EXPLAIN (FORMAT JSON) SELECT ${fromOf(scan)} WHERE ${where}`)) ?? [];
  return text ? JSON.parse(text)[0].Plan['Plan Rows'] : undefined;
}

export async function countDistinct(context: Context, table: Table, { name }: Column): Promise<number | undefined> {
  if (table.pages > MOST_PAGES_FOR_DISTINCT) return undefined;
  const values = `SELECT DISTINCT ${quoteName(name)} FROM ONLY ${tableSql(table)}`;
  const row = await firstRow(context, `SELECT ${OWN_MARK} pg_catalog.count(*) FROM (${values}) found`);
  return row && Number(row[0]);
}
