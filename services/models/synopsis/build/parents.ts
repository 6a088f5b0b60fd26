/**
 * Parent samples. Buckets cannot tell which of a million orders a line belongs to, so for such a join the model holds
 * the order of each sampled line: a sample of the join itself.
 */
import type { Schema } from '../../../query/schema.js';
import type { TableData } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import type { DataSource } from '../../data-source.js';
import { KeyIndex } from '../key-index.js';
import { keyNumbers } from '../key-number.js';
import type { ParentJoin } from '../synopsis.js';
import type { Buckets } from './buckets.js';
import { keyValuesAt } from './candidates.js';
import { isUniqueKey } from './key-groups.js';
import type { Pool } from './pool.js';
import { encodeRead, pickRows, readableColumns } from './pool.js';

/** A join is worth a parent sample when the child's typical row shares its bucket with more keys than this. */
const COARSE_BUCKET = 2000;
const MOST_PARENTS_OF_TABLE = 2;
const MOST_PARENT_JOINS = 24;

/** The geometric mean, over the member's rows, of the keys in a row's bucket. */
function keysPerBucket({ keys, totals }: Buckets, member: number): number {
  const rows = totals[member]?.rows ?? [];
  let [sum, all] = [0, 0];
  for (let bucket = 1; bucket < rows.length; bucket++) {
    sum += rows[bucket] * Math.log(Math.max(1, keys[bucket]));
    all += rows[bucket];
  }
  return Math.exp(sum / (all || 1));
}

/** The domain's joins that its buckets describe badly. The parent is the largest table that has each key once. */
export function coarseJoins(schema: Schema, buckets: Buckets): ParentJoin[] {
  const [parent] = buckets.members
    .filter((key) => isUniqueKey(schema, key))
    .sort((a, b) => schema.tables[b.table].rows - schema.tables[a.table].rows);
  return buckets.members.flatMap((child, member) =>
    parent && child !== parent && keysPerBucket(buckets, member) > COARSE_BUCKET ? [{ child, parent }] : [],
  );
}

/** Those with the largest tables, and few enough to read and store. */
export function chooseParentJoins(schema: Schema, joins: readonly ParentJoin[]): ParentJoin[] {
  const size = ({ child, parent }: ParentJoin): number =>
    schema.tables[child.table].rows * schema.tables[parent.table].rows;
  const chosen: ParentJoin[] = [];
  for (const join of joins.toSorted((a, b) => size(b) - size(a))) {
    const siblings = chosen.filter(({ child }) => child.table === join.child.table);
    if (siblings.length < MOST_PARENTS_OF_TABLE && chosen.length < MOST_PARENT_JOINS) chosen.push(join);
  }
  return chosen;
}

/** The parent row of each row of the child's sample, or NULLs. Undefined if the database cannot look them up. */
export async function readParents(
  schema: Schema,
  source: DataSource,
  { child, parent }: ParentJoin,
  sample: TableData,
  parentPool: Pool | undefined,
): Promise<TableData | undefined> {
  const childKeys = keyNumbers(sample, child.columns);
  let found = parentPool;
  if (!found || found.rows < found.tableRows) {
    const seen = new KeyIndex(childKeys.length);
    const values: Value[][] = [];
    for (const [row, key] of childKeys.entries()) {
      if (!Number.isNaN(key) && seen.add(key) === values.length) values.push(keyValuesAt(sample, child, row));
    }
    const read = await source.lookup(parent, values, readableColumns(schema.tables[parent.table]));
    if (!read) return undefined;
    found = encodeRead(read);
  }
  const index = new KeyIndex(found.rows);
  const rowOfKey = new Int32Array(found.rows);
  for (const [row, key] of keyNumbers(found, parent.columns).entries())
    if (!Number.isNaN(key)) rowOfKey[index.add(key)] = row;
  const rowOf = (key: number): number => (index.find(key) < 0 ? -1 : rowOfKey[index.find(key)]);
  return pickRows(found, Int32Array.from(childKeys, rowOf));
}
