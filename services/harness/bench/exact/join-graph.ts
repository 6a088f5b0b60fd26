/** A query block held in memory: for each table, the rows that pass its filters, with what its joins read of them. */
import type { SpecialJoin, TableSet } from '../../../query/query.js';
import type { Clause } from './clauses.js';

/** One integer for each of a table's rows. Ordering comparisons get ranks, and other values any one-to-one code. */
export interface Field {
  readonly id: number;
  readonly table: number;
  readonly cells: Int32Array;
}

/** Fields that the joins make equal. */
export interface JoinKey {
  readonly id: number;
  readonly fields: readonly Field[];
  /** The index of the special join whose ON clause this is. */
  readonly on?: number;
}

export interface JoinCondition {
  readonly id: number;
  readonly tables: TableSet;
  readonly clause: Clause<Field>;
  readonly on?: number;
}

export interface JoinGraph {
  /** The rows of each table. */
  readonly sizes: readonly number[];
  readonly keys: readonly JoinKey[];
  readonly conditions: readonly JoinCondition[];
  readonly specialJoins: readonly SpecialJoin[];
  /** A sub-plan that includes one of these sets has a table or a clause that could not be read. */
  readonly unread: readonly TableSet[];
}

/** The sub-plan is too large or too tangled for memory, so PostgreSQL must count it. */
export class NotCountable extends Error {}

export function isWithin(part: TableSet, whole: TableSet): boolean {
  return (part & ~whole) === 0;
}
