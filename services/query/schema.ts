/** What Rowcast knows of a database's structure. It is stored in every model file. */
import type { TableState } from './changes.js';

/** Domains count as their base type. Columns of other types are 'other', and their filters opaque. */
export type ColumnType =
  | 'integer'
  | 'numeric'
  | 'float'
  | 'date'
  | 'timestamp'
  | 'timestamptz'
  | 'time'
  | 'boolean'
  | 'text'
  | 'uuid'
  | 'enum'
  | 'other';

export interface Column {
  readonly name: string;
  readonly type: ColumnType;
  /** pg_attribute's attnum and atttypid. */
  readonly number: number;
  readonly typeOid: number;
  readonly notNull?: boolean;
  /** An enum's labels, in order. */
  readonly labels?: readonly string[];
  /** The language tag that orders a text column; absent for byte order. */
  readonly locale?: string;
  /** The length of a char(n) column, whose trailing spaces do not count in comparisons. */
  readonly padTo?: number;
  /** A real, whose values must be widened as PostgreSQL widens them. */
  readonly singlePrecision?: boolean;
  /** From PostgreSQL's statistics, where it has them. */
  readonly distinct?: number;
}

export interface Table {
  readonly schema: string;
  readonly name: string;
  readonly oid: number;
  /** Counted when the table was read; estimated from a sample for a very large table. */
  readonly rows: number;
  /** The size that the planner assumed at that time, which tells real growth from a mere guess. */
  readonly plannedRows?: number;
  /** Only the columns that may be read and were not left out. */
  readonly columns: readonly Column[];
  /** How many more columns there are. A count, so that not even their names are stored. */
  readonly hiddenColumns?: number;
  readonly uniqueKeys: readonly (readonly string[])[];
  /** The baseline against which later changes are measured. Older model files have none. */
  readonly state?: TableState;
}

/** Columns of the schema's table at index `table`. */
export interface Key {
  readonly table: number;
  readonly columns: readonly string[];
}

export type JoinSource = 'user' | 'foreign key' | 'workload' | 'statements' | 'view' | 'planner' | 'inferred';

/** A join that queries are expected to make: `left.columns[i] = right.columns[i]` for every i. */
export interface KnownJoin {
  readonly left: Key;
  readonly right: Key;
  readonly source: JoinSource;
}

export interface Schema {
  readonly database: { readonly name: string; readonly system?: string };
  /** The schemas in which unqualified table names are looked up, in order. */
  readonly searchPath: readonly string[];
  /** The zone of timestamptz constants that name none. */
  readonly timeZone: string;
  readonly tables: readonly Table[];
  readonly joins: readonly KnownJoin[];
}

/** The table's index in the schema, or -1. Without `namespace`, the search path decides. */
export function findTable(schema: Schema, name: string, namespace?: string): number {
  for (const candidate of namespace === undefined ? schema.searchPath : [namespace]) {
    const index = schema.tables.findIndex((table) => table.name === name && table.schema === candidate);
    if (index >= 0) return index;
  }
  return -1;
}

export function findColumn(table: Table, name: string): Column | undefined {
  return table.columns.find((column) => column.name === name);
}

export function quoteName(name: string): string {
  return `"${name.replaceAll('"', '""')}"`;
}

export function qualifiedName(table: { readonly schema: string; readonly name: string }): string {
  return `${quoteName(table.schema)}.${quoteName(table.name)}`;
}

/** `orders.id`, or `orders(id, line)`; with the schema's name where the search path needs it. */
export function describeKey(schema: Schema, { table: index, columns }: Key): string {
  const table = schema.tables[index];
  const name = findTable(schema, table.name) === index ? table.name : `${table.schema}.${table.name}`;
  return columns.length === 1 ? `${name}.${columns[0]}` : `${name}(${columns.join(', ')})`;
}

/** Equal for equal keys, to index a Map. */
export function keyId({ table, columns }: Key): string {
  return `${table}\0${columns.join('\0')}`;
}
