/** The rows from which a table's sample is drawn, and how much the sample wants each. */
import type { Key } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import { cellAt, countCodes } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import type { DataSource } from '../../data-source.js';
import { KeyIndex } from '../key-index.js';
import { keyNumbers } from '../key-number.js';
import type { Buckets, MemberTotals } from './buckets.js';
import type { Pool } from './pool.js';
import { appendRows, encodeRead } from './pool.js';

/** A column with at most this many values is a category, whose rare values the sample seeks out. */
const MOST_CATEGORIES = 500;

/** One table's side of a domain that is being built. */
export interface Side {
  readonly domain: number;
  readonly member: number;
  readonly key: Key;
  readonly isUnique: boolean;
  readonly buckets: Buckets;
  readonly totals: MemberTotals;
}

export interface Candidates {
  /** The pool's rows, and then any that were looked up. */
  readonly data: TableData;
  /** For each side, each row's bucket. */
  readonly buckets: readonly Uint16Array[];
  /** How much the sample wants each row. Scores sum to about 1 over the table. */
  readonly scores: Float32Array;
  /** The chance with which each row became a candidate; 0 for a row of the pool that was also looked up. */
  readonly chances: Float32Array;
}

/** By bucket: the mean rows of one key value, over all the members that were read. */
function heavinessOf({ keys, totals }: Buckets): Float64Array {
  const heaviness = new Float64Array(keys.length);
  for (const member of totals) {
    for (let bucket = 1; member && bucket < keys.length; bucket++) {
      heaviness[bucket] += member.rows[bucket] / (keys[bucket] || 1);
    }
  }
  return heaviness;
}

/** Half for keys of high degree, which dominate joins, and half for small buckets. Sums to 1 over the table. */
function bucketScores({ buckets, totals: { rows } }: Side): Float64Array {
  const heaviness = heavinessOf(buckets);
  const total = rows.reduce((sum, count, bucket) => sum + count * heaviness[bucket], 0) || 1;
  const filled = rows.filter((count) => count > 0).length || 1;
  return rows.map((count, bucket) =>
    bucket === 0 ? 0 : (0.5 * heaviness[bucket]) / total + 0.5 / filled / Math.max(1, count),
  );
}

/** By code, favouring rare values. Sums to 1 over the table. */
function valueScores(column: ColumnData, tableRows: number): Float64Array {
  const counts = countCodes(column);
  const total = (counts.reduce((sum, count) => sum + Math.sqrt(count), 0) * tableRows) / column.codes.length;
  return counts.map((count) => 1 / Math.sqrt(count || 0.5) / total);
}

function scoreRows(data: TableData, tableRows: number, sides: readonly Side[], buckets: Uint16Array[]): Float32Array {
  const keyColumns = sides.flatMap(({ key }) => key.columns);
  const categories = [...data.columns.values()].filter(
    ({ column, values }) => values.length <= MOST_CATEGORIES && !keyColumns.includes(column.name),
  );
  // A quarter of the sample goes to any row, a half to join keys, and a quarter to rare values.
  const shares = { any: 1, keys: sides.length > 0 ? 2 : 0, values: categories.length > 0 ? 1 : 0 };
  const total = shares.any + shares.keys + shares.values;
  const scores = new Float32Array(data.rows).fill(shares.any / total / tableRows);
  const add = (share: number, scoreOfGroup: Float64Array, groupOfRow: ArrayLike<number>): void => {
    for (let row = 0; row < scores.length; row++) scores[row] += share * scoreOfGroup[groupOfRow[row]];
  };
  for (const [i, side] of sides.entries()) add(shares.keys / total / sides.length, bucketScores(side), buckets[i]);
  for (const column of categories) {
    add(shares.values / total / categories.length, valueScores(column, tableRows), column.codes);
  }
  return scores;
}

/** The key of one row, as values that the database can look up. */
export function keyValuesAt(data: TableData, key: Key, row: number): Value[] {
  return key.columns.map((name) => cellAt(data.columns.get(name) as ColumnData, row) as Value);
}

/** Up to `most` values of the key that the other tables' pools refer to far more often than to most, heaviest first. */
function heavyKeys(side: Side, pools: readonly (Pool | undefined)[], most: number): Value[][] {
  const heaviness = heavinessOf(side.buckets);
  const { rows } = side.totals;
  const sum = (values: Float64Array): number => values.reduce((total, value) => total + value, 0);
  const mean = sum(rows.map((count, bucket) => count * heaviness[bucket])) / (sum(rows) || 1);
  const isWanted = new Uint8Array(rows.length);
  let room = most;
  for (const bucket of [...rows.keys()].sort((a, b) => heaviness[b] - heaviness[a])) {
    room -= rows[bucket];
    if (room < 0 || heaviness[bucket] < 2 * mean) break;
    isWanted[bucket] = 1;
  }
  const seen = new KeyIndex();
  const values: Value[][] = [];
  for (const [member, key] of side.buckets.members.entries()) {
    const pool = pools[key.table];
    if (!pool || member === side.member || !isWanted.includes(1)) continue;
    const keys = keyNumbers(pool, key.columns);
    const buckets = side.buckets.keyBuckets.bucketsOf(keys);
    for (let row = 0; row < keys.length && values.length < most; row++) {
      if (isWanted[buckets[row]] && seen.add(keys[row]) === values.length) values.push(keyValuesAt(pool, key, row));
    }
  }
  return values;
}

/** A pool that is a sample has mostly missed the few rows that other tables refer to most, so those are looked up. */
export async function gatherCandidates(
  source: DataSource,
  table: number,
  pools: readonly (Pool | undefined)[],
  sides: readonly Side[],
  wanted: number,
): Promise<Candidates> {
  const pool = pools[table] as Pool;
  const side = pool.rows < pool.tableRows ? sides.find(({ isUnique }) => isUnique) : undefined;
  const values = side ? heavyKeys(side, pools, wanted / 2) : [];
  const found = side && values.length > 0 && (await source.lookup(side.key, values, [...pool.columns.keys()]));
  const data = found ? appendRows(pool, encodeRead(found)) : pool;
  const chances = new Float32Array(data.rows).fill(1).fill(pool.rows / pool.tableRows, 0, pool.rows);
  if (found) {
    const lookedUp = KeyIndex.of(keyNumbers(found, side.key.columns));
    for (const [row, key] of keyNumbers(pool, side.key.columns).entries())
      if (lookedUp.find(key) >= 0) chances[row] = 0;
  }
  const buckets = sides.map(({ key, buckets }) => buckets.keyBuckets.bucketsOf(keyNumbers(data, key.columns)));
  return { data, buckets, scores: scoreRows(data, pool.tableRows, sides, buckets), chances };
}
