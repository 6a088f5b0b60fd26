/** How large the model is, and each table's sample in it. */
import type { Key, Schema } from '../../../query/schema.js';
import type { ColumnData } from '../../../query/table-data.js';
import type { Settings } from '../../estimator.js';
import { MOST_SAMPLED_ROWS } from '../synopsis.js';
import { isUniqueKey } from './key-groups.js';
import { expectedKeys } from './limits.js';
import type { Pool } from './pool.js';

export const FEWEST_ROWS = 64;
/** Leaves room for the rows that are added for empty buckets and cells. */
const MOST_DRAWN_ROWS = MOST_SAMPLED_ROWS - 5000;
const USUAL_ROWS = 16_384;
const MOST_JOINED_ROWS = 32_768;
const ROWS_PER_ROOT = 20;
/** A table of up to this many times its sample is stored whole, which needs no histograms and is exact. */
const WHOLE_WITHIN = 1.25;
const MEGABYTES = { least: 8, most: 64, perMillionCells: 0.25 };

/** The most that the file may take: the setting, or else an amount that grows with the database. */
export function byteBudget(schema: Schema, settings: Settings): number {
  const cells = schema.tables.reduce((sum, { rows, columns }) => sum + rows * columns.length, 0);
  const fitting = Math.min(
    MEGABYTES.most,
    MEGABYTES.least + (MEGABYTES.perMillionCells * cells) / 1e6 + schema.tables.length / 20,
  );
  return 1e6 * (Number(settings.megabytes) || fitting);
}

/** For each table, the rows that its sample should have if the file has room. */
export function wantedRows(schema: Schema, groups: readonly (readonly Key[])[], settings: Settings): number[] {
  const isJoined = new Set(groups.flat().map(({ table }) => table));
  // An error in a table's sample also reaches the rows that refer to it.
  const reach = schema.tables.map(({ rows }) => rows);
  for (const members of groups) {
    const referring = members.filter((key) => !isUniqueKey(schema, key));
    const largest = referring.reduce((most, { table }) => Math.max(most, schema.tables[table].rows), 0);
    // The usual sample already holds all the rows of a calendar that are referred to.
    if (expectedKeys(schema, referring) < USUAL_ROWS / 2) continue;
    for (const key of members) if (isUniqueKey(schema, key)) reach[key.table] = Math.max(reach[key.table], largest);
  }
  return schema.tables.map(({ rows }, table) => {
    const given = Number(settings.rows);
    const fitting = Math.min(MOST_JOINED_ROWS, Math.max(USUAL_ROWS, ROWS_PER_ROOT * Math.sqrt(reach[table])));
    // Joins take a pass over the sample for each sub-plan, while filters alone are cheap.
    const asked = (given || fitting) * (isJoined.has(table) ? 1 : 4);
    const size = !given && rows <= WHOLE_WITHIN * asked ? WHOLE_WITHIN * asked : asked;
    return Math.floor(Math.max(FEWEST_ROWS, Math.min(size, MOST_DRAWN_ROWS)));
  });
}

function valueBytes({ values }: ColumnData): number {
  const middle = values[values.length >> 1];
  return typeof middle === 'string' ? 1 + middle.length / 2 : Number.isInteger(middle) ? 1.5 : 4;
}

/** Roughly what `rows` of the pool take in the file, with their weights and their buckets of `keys` join keys. */
export function expectedBytes(pool: Pool, rows: number, keys: number): number {
  const kept = Math.min(rows, pool.rows);
  let bytes = 200 + kept * (2 + 1.3 * keys);
  for (const column of pool.columns.values()) {
    const distinct = Math.min(kept, column.values.length);
    bytes += 60 + (kept * Math.log2(1 + distinct)) / 8 + distinct * valueBytes(column);
  }
  return bytes;
}

/**
 * Shares `budget` among needs. Each gets all of its need if the budget allows; otherwise its share grows with the
 * square root of its need, so that neither a large table nor a small one is starved.
 */
export function shareOut(needs: readonly number[], budget: number): number[] {
  const sharesAt = (scale: number): number[] => needs.map((need) => Math.min(need, scale * Math.sqrt(need)));
  let [low, high] = [0, Math.sqrt(needs.reduce((most, need) => Math.max(most, need), 0)) + 1];
  for (let round = 0; round < 30; round++) {
    const middle = (low + high) / 2;
    if (sharesAt(middle).reduce((sum, share) => sum + share, 0) <= budget) low = middle;
    else high = middle;
  }
  return sharesAt(low);
}
