/** How much training reads and holds. These bound its time and memory, whatever the database's size. */
import type { Key, Schema, Table } from '../../../query/schema.js';
import { findColumn } from '../../../query/schema.js';
import { isUniqueKey } from './key-groups.js';

const POOL_ROWS = 500_000;
const POOL_CELLS = 22e6;
const KEY_ROWS = 3e6;
const KEY_CELLS = 34e6;
const TRACKED_KEYS = 5e6;
const COUNTERS_PER_DOMAIN = 30e6;
/** Where no table repeats a key, there are no heavy keys to tell apart. */
const TRACKED_UNIQUE_KEYS = 200_000;
const FEWEST_READ_ROWS = 1000;

/** The largest cap, from `least` to `most`, under which the sizes times their costs sum to no more than `budget`. */
function fairCap(items: readonly [size: number, cost: number][], budget: number, least: number, most: number): number {
  const totalUnder = (cap: number): number => items.reduce((sum, [size, cost]) => sum + Math.min(size, cap) * cost, 0);
  let cap = most;
  while (cap > least && totalUnder(cap) > budget) cap = Math.floor(0.95 * cap);
  return cap;
}

/** A guess from the catalog, to plan memory by. */
export function expectedKeys(schema: Schema, members: readonly Key[]): number {
  const distinctOf = ({ table, columns }: Key): number =>
    Math.min(
      schema.tables[table].rows,
      columns.reduce((product, name) => product * (findColumn(schema.tables[table], name)?.distinct ?? Infinity), 1),
    );
  // A table that has each key once nearly always has them all.
  const unique = members.filter((key) => isUniqueKey(schema, key));
  return Math.max(1, ...unique.map(({ table }) => schema.tables[table].rows), ...members.map(distinctOf));
}

export interface Limits {
  /** The rows of one table that are read with all their columns. */
  readonly poolRows: number;
  /** For each table, the rows that are read with their join keys alone. */
  readonly keyRows: readonly number[];
  /** For each domain, the key values that can be told apart. */
  readonly trackedKeys: readonly number[];
}

export function limitsFor(schema: Schema, groups: readonly (readonly Key[])[]): Limits {
  // Text of many values takes several times the memory of a number.
  const widthOf = ({ columns }: Table): number =>
    columns.reduce(
      (sum, { type, distinct = Infinity }) => sum + ((type === 'text' || type === 'uuid') && distinct > 1000 ? 3 : 1),
      0,
    );
  const keyCounts = new Array<number>(schema.tables.length).fill(0);
  for (const { table } of groups.flat()) keyCounts[table]++;
  const poolCosts = schema.tables.map((table): [number, number] => [table.rows, widthOf(table)]);
  const keyCosts = schema.tables.map((table, i): [number, number] => [table.rows, keyCounts[i]]);

  const mostKeys = groups.map((members) =>
    members.every((key) => isUniqueKey(schema, key)) ? TRACKED_UNIQUE_KEYS : COUNTERS_PER_DOMAIN / members.length,
  );
  const trackedCosts = groups.map((members, i): [number, number] => {
    const keys = expectedKeys(schema, members);
    return [keys <= mostKeys[i] ? keys : 0, 1];
  });
  const trackedCap = fairCap(trackedCosts, TRACKED_KEYS, FEWEST_READ_ROWS, TRACKED_KEYS / 2);
  const keyCap = fairCap(keyCosts, KEY_CELLS, FEWEST_READ_ROWS, KEY_ROWS);
  return {
    poolRows: fairCap(poolCosts, POOL_CELLS, FEWEST_READ_ROWS, POOL_ROWS),
    // A table with one key is cheap to read, and is often the one that lists all the key's values.
    keyRows: keyCounts.map((count, table) =>
      count === 1 && schema.tables[table].rows <= 6 * keyCap ? KEY_ROWS : keyCap,
    ),
    trackedKeys: mostKeys.map((most) => Math.floor(Math.min(most, trackedCap))),
  };
}
