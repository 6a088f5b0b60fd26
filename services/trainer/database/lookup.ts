/** Fetches a table's rows by key, through an index. */
import pg from 'pg';
import type { TableRead } from '../../models/data-source.js';
import { MOST_READ_CELLS } from '../../models/data-source.js';
import type { Column, ColumnType, Table } from '../../query/schema.js';
import { quoteName } from '../../query/schema.js';
import type { Value } from '../../query/values.js';
import { formatValue } from '../../query/values.js';
import { Random } from '../../support/random.js';
import { displayName, sqlState } from './failures.js';
import type { CatalogIndex } from './keys.js';
import type { Layout } from './layout.js';
import { lockPart } from './layout.js';
import { RowCollector } from './row-collector.js';
import { inSafeTransaction } from './session.js';
import { collectPart, listColumns } from './table-reader.js';

/** For each kind of column, a built-in type that holds any of its values, and that its indexes can compare with. */
const VALUE_TYPES: Partial<Record<ColumnType, string>> = {
  integer: 'int8',
  numeric: 'numeric',
  float: 'float8',
  date: 'timestamp',
  timestamp: 'timestamp',
  timestamptz: 'timestamptz',
  time: 'time',
  boolean: 'bool',
  text: 'text',
  uuid: 'uuid',
};
const INDEXES_ONLY =
  'SET LOCAL enable_seqscan = off; SET LOCAL enable_indexscan = on; SET LOCAL enable_bitmapscan = off';
const DATA_EXCEPTION = '22';

interface PlanNode {
  readonly 'Relation Name'?: string;
  readonly 'Index Cond'?: string;
  readonly Plans?: readonly PlanNode[];
}

function searchesIndexes(node: PlanNode): boolean {
  return (!node['Relation Name'] || Boolean(node['Index Cond'])) && (node.Plans ?? []).every(searchesIndexes);
}

/** Whether the index leads straight to the key's rows, and not to a range that must then be filtered. */
function serves({ columns, isUnique }: CatalogIndex, key: readonly Column[]): boolean {
  const leading = columns.slice(0, key.length);
  const covers = leading.length === key.length || (isUnique && columns.length < key.length);
  return covers && leading.every((name) => key.some((column) => column.name === name));
}

/** A key of a comparable type can hold values that no integer column has. */
function fits(column: Column, text: string): boolean {
  return column.type !== 'integer' || (/^-?\d+$/.test(text) && BigInt.asIntN(64, BigInt(text)) === BigInt(text));
}

function selectByKey(from: string, key: readonly Column[], tuples: readonly string[][], list: string): string {
  const arrays = key.map((column, i) => {
    const elements = tuples.map((tuple) => `"${tuple[i].replace(/["\\]/g, '\\$&')}"`);
    const type = column.padTo === undefined ? VALUE_TYPES[column.type] : 'bpchar';
    return `${pg.escapeLiteral(`{${elements}}`)}::${type}[]`;
  });
  const matches = key.map(({ name }, i) => `t.${quoteName(name)} = k.v${i}`).join(' AND ');
  // OFFSET 0 keeps the subquery apart, so that the plan is one search of the index for each tuple.
  return `SELECT found.* FROM unnest(${arrays}) k (${key.map((_, i) => `v${i}`)}),
    LATERAL (SELECT ${list} FROM ${from} t WHERE ${matches} OFFSET 0) found`;
}

export interface Lookup {
  readonly key: readonly Column[];
  readonly values: readonly (readonly Value[])[];
  readonly columns: readonly Column[];
  readonly indexes: readonly CatalogIndex[];
}

export async function lookUp(
  client: pg.Client,
  table: Table,
  { whole }: Layout,
  { key, values, columns, indexes }: Lookup,
): Promise<TableRead | undefined> {
  if (!whole || !key.every(({ type }) => VALUE_TYPES[type]) || !indexes.some((index) => serves(index, key))) return;
  const texts = values.map((tuple) => key.map((column, i) => formatValue(column, tuple[i])));
  const distinct = new Map(texts.map((tuple) => [tuple.join('\0'), tuple]));
  const tuples = [...distinct.values()].filter((tuple) => key.every((column, i) => fits(column, tuple[i])));
  const list = listColumns(columns);

  const isIndexed = await inSafeTransaction(client, displayName(table), async (inside) => {
    await lockPart(inside, table, whole, key);
    await inside.query(INDEXES_ONLY);
    const { rows } = await inside.query(`EXPLAIN (FORMAT JSON) ${selectByKey(whole.from, key, [], list)}`);
    return searchesIndexes(rows[0]['QUERY PLAN'][0].Plan);
  });
  if (!isIndexed) return undefined;

  const mostRows = Math.floor(MOST_READ_CELLS / Math.max(1, columns.length));
  const random = new Random(0);
  const collector = new RowCollector(columns, tuples.length, mostRows, random);
  const source = `(${selectByKey(whole.from, key, tuples, list)} LIMIT ${mostRows})`;
  try {
    await collectPart(client, table, columns, { part: whole, source, settings: INDEXES_ONLY }, collector, random);
  } catch (error) {
    // Such as text that the database's encoding cannot hold.
    if (sqlState(error).startsWith(DATA_EXCEPTION)) return undefined;
    throw error;
  }
  const cells = collector.finish(mostRows);
  return { rows: collector.rows, tableRows: table.rows, columns: cells };
}
