/**
 * One query block as tagged data. SQL text and the planner's request both become this, and it is
 * also the JSON of POST /v1/estimate.
 */
import type { Freshness, Storage } from './changes.js';

/** A set of a query's tables: bit i stands for `tables[i]`. */
export type TableSet = number;

export const MAX_TABLES = 30;
export const MAX_PREDICATE_DEPTH = 32;

export type Comparison = '=' | '<>' | '<' | '<=' | '>' | '>=';

/**
 * A condition on one table, with SQL's three-valued logic. Constants are text, read by the column's
 * type (values.ts), so that no digit is lost: `42`, `1.50`, `NaN`, `t`, `2017-08-10 12:54:36+00`.
 */
export type Predicate =
  | { readonly kind: 'compare'; readonly column: string; readonly op: Comparison; readonly value: string }
  | { readonly kind: 'in'; readonly column: string; readonly values: readonly (string | null)[] }
  | { readonly kind: 'null'; readonly column: string }
  | { readonly kind: 'like'; readonly column: string; readonly pattern: string; readonly ignoreCase: boolean }
  | { readonly kind: 'columns'; readonly left: string; readonly op: Comparison; readonly right: string }
  | { readonly kind: 'and' | 'or'; readonly args: readonly Predicate[] }
  | { readonly kind: 'not'; readonly arg: Predicate }
  | { readonly kind: 'constant'; readonly value: boolean | null }
  | { readonly kind: 'opaque' };

/** One AND-ed clause of a table. */
export interface Filter {
  readonly predicate: Predicate;
  /** PostgreSQL's own selectivity, used when the model cannot judge the predicate. */
  readonly selectivity?: number;
  /** An opaque clause as SQL over the table's alias, for sources that count exactly. */
  readonly sql?: string;
}

export interface TableRef {
  readonly alias: string;
  readonly schema: string;
  readonly name: string;
  readonly filters: readonly Filter[];
  /** The rest comes only from the planner. */
  readonly oid?: number;
  /** The table's size now, before filters. */
  readonly tuples?: number;
  /** PostgreSQL's estimate after all filters. */
  readonly rows?: number;
  /** The columns that the query names, to notice one that was renamed, dropped or retyped since training. */
  readonly columns?: readonly NamedColumn[];
  /** The relations that the query reads for this table, to notice writes since training. */
  readonly storage?: readonly Storage[];
  /** The OIDs of the partitions and children that the query does not read. */
  readonly pruned?: readonly number[];
}

export interface NamedColumn {
  readonly name: string;
  /** pg_attribute's attnum and atttypid. */
  readonly number: number;
  readonly typeOid: number;
  /** For a join column: the chance that two rows have the same value, going by PostgreSQL's statistics. */
  readonly skew?: number;
}

export interface ColumnRef {
  /** An index into the query's tables. */
  readonly table: number;
  readonly column: string;
}

/** `left = right` across two tables. Equalities without `on` are transitive. */
export interface Equality {
  readonly left: ColumnRef;
  readonly right: ColumnRef;
  /** PostgreSQL's own selectivity as an inner join. */
  readonly selectivity?: number;
  /** The index of the special join whose ON clause this is. */
  readonly on?: number;
}

/** Any other clause over several tables, or one that must wait for an outer join. Never judged by a model. */
export interface Condition {
  readonly tables: TableSet;
  readonly selectivity?: number;
  readonly on?: number;
  readonly sql?: string;
}

/** An outer, semi or anti join. A right join is a left join with its sides swapped. */
export interface SpecialJoin {
  readonly kind: 'left' | 'full' | 'semi' | 'anti';
  /** The tables that must be present on the preserved side. */
  readonly left: TableSet;
  /** The tables of the nullable or tested side, which join the rest only all together. */
  readonly right: TableSet;
}

export interface Query {
  readonly tables: readonly TableRef[];
  readonly joins: readonly Equality[];
  readonly conditions?: readonly Condition[];
  readonly specialJoins?: readonly SpecialJoin[];
  /** Set by the planner. `system` is the cluster's system identifier, in decimal. */
  readonly database?: { readonly name: string; readonly system?: string };
}

export interface SubplanRows {
  readonly tables: TableSet;
  readonly rows: number;
}

/** The reply of POST /v1/estimate. A sub-plan that is not listed keeps PostgreSQL's estimate. */
export interface Estimates {
  readonly subplans: readonly SubplanRows[];
  /** Why some or all of the query got no count. */
  readonly declined?: readonly DeclineReason[];
  /** Only for a request with `storage`: the tables that have changed, or that have filters left to PostgreSQL. */
  readonly tableNotes?: readonly TableNote[];
  /** Only for a request with `storage`: the tables of each join clause that counts by PostgreSQL's selectivity. */
  readonly leftJoins?: readonly TableSet[];
}

export interface TableNote extends Partial<Freshness> {
  /** An index into the query's tables. */
  readonly table: number;
  /** The change in words, for EXPLAIN. */
  readonly text?: string;
  /** The changed rows could move the table's filtered count by a fifth. */
  readonly doubtful?: boolean;
  /** The indexes of the filters that count by PostgreSQL's selectivity. */
  readonly leftFilters?: readonly number[];
}

export type DeclineReason =
  | 'other_database'
  | 'unknown_table'
  | 'recreated_table'
  | 'changed_column'
  | 'empty_at_training'
  | 'stale_table'
  | 'too_many_subplans';

export function allTables(query: { readonly tables: readonly unknown[] }): TableSet {
  return 2 ** query.tables.length - 1;
}

export function lowestTable(set: TableSet): number {
  return 31 - Math.clz32(set & -set);
}

export function tablesIn(set: TableSet): number[] {
  const members: number[] = [];
  for (let rest = set; rest; rest &= rest - 1) members.push(lowestTable(rest));
  return members;
}

/** The columns that a predicate names, with repeats. */
export function columnsOf(predicate: Predicate): string[] {
  switch (predicate.kind) {
    case 'compare':
    case 'in':
    case 'null':
    case 'like':
      return [predicate.column];
    case 'columns':
      return [predicate.left, predicate.right];
    case 'and':
    case 'or':
      return predicate.args.flatMap(columnsOf);
    case 'not':
      return columnsOf(predicate.arg);
    case 'constant':
    case 'opaque':
      return [];
  }
}

/** The predicate with every column that it names replaced by `column`. */
export function renameColumns(predicate: Predicate, column: string): Predicate {
  return mapColumns(predicate, () => column);
}

export function mapColumns(predicate: Predicate, rename: (column: string) => string): Predicate {
  switch (predicate.kind) {
    case 'columns':
      return { ...predicate, left: rename(predicate.left), right: rename(predicate.right) };
    case 'and':
    case 'or':
      return { ...predicate, args: predicate.args.map((arg) => mapColumns(arg, rename)) };
    case 'not':
      return { ...predicate, arg: mapColumns(predicate.arg, rename) };
    case 'constant':
    case 'opaque':
      return predicate;
    default:
      return { ...predicate, column: rename(predicate.column) };
  }
}
