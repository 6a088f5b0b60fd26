/** The plain evaluator of predicates over rows in memory. Faster ones are tested against it. */
import { likeMatcher } from './like.js';
import type { Comparison, Predicate } from './query.js';
import type { Column, Table } from './schema.js';
import { findColumn } from './schema.js';
import type { ColumnData, TableData } from './table-data.js';
import { rankOf } from './table-data.js';
import type { Value } from './values.js';
import { areComparable, comparatorFor, parseValue } from './values.js';

/** With this order, AND is the minimum, OR the maximum, and NOT is TRUE minus its argument. */
export const FALSE = 0;
export const UNKNOWN = 1;
export const TRUE = 2;

export type ColumnPredicate = Extract<Predicate, { column: string }>;

/** Whether every column of the predicate is known and every constant can be read. */
export function canEvaluate(table: Table, predicate: Predicate): boolean {
  switch (predicate.kind) {
    case 'and':
    case 'or':
      return predicate.args.every((arg) => canEvaluate(table, arg));
    case 'not':
      return canEvaluate(table, predicate.arg);
    case 'constant':
      return true;
    case 'opaque':
      return false;
    case 'columns': {
      const [left, right] = [findColumn(table, predicate.left), findColumn(table, predicate.right)];
      return left !== undefined && right !== undefined && areComparable(left, right);
    }
    default: {
      const column = findColumn(table, predicate.column);
      return column !== undefined && canTest(column, predicate);
    }
  }
}

function canTest(column: Column, predicate: ColumnPredicate): boolean {
  switch (predicate.kind) {
    case 'compare':
      return parseValue(column, predicate.value) !== undefined;
    case 'in':
      return predicate.values.every((value) => value === null || parseValue(column, value) !== undefined);
    case 'like':
      return column.type === 'text';
    case 'null':
      return column.type !== 'other';
  }
}

export function holds(op: Comparison, order: number): boolean {
  switch (op) {
    case '=':
      return order === 0;
    case '<>':
      return order !== 0;
    case '<':
      return order < 0;
    case '<=':
      return order <= 0;
    case '>':
      return order > 0;
    case '>=':
      return order >= 0;
  }
}

/** The predicate's truth for each code of the column, NULL's code 0 included. */
export function truthByCode(data: Pick<ColumnData, 'column' | 'values'>, predicate: ColumnPredicate): Uint8Array {
  const { column, values } = data;
  const truth = new Uint8Array(values.length + 1);
  const codesOf = (text: string): [number, number] => {
    const value = parseValue(column, text) as Value;
    return [1 + rankOf(data, value, false), 1 + rankOf(data, value, true)];
  };
  if (predicate.kind === 'compare') {
    const [start, end] = codesOf(predicate.value);
    if (holds(predicate.op, -1)) truth.fill(TRUE, 1, start);
    if (holds(predicate.op, 0)) truth.fill(TRUE, start, end);
    if (holds(predicate.op, 1)) truth.fill(TRUE, end);
  } else if (predicate.kind === 'in') {
    if (predicate.values.length === 0) return truth;
    if (predicate.values.includes(null)) truth.fill(UNKNOWN);
    for (const text of predicate.values) if (text !== null) truth.fill(TRUE, ...codesOf(text));
  } else if (predicate.kind === 'like') {
    const matches = likeMatcher(predicate.pattern, predicate.ignoreCase);
    for (let i = 0; i < values.length; i++) {
      if (matches((values[i] as string).padEnd(column.padTo ?? 0))) truth[i + 1] = TRUE;
    }
  }
  truth[0] = predicate.kind === 'null' ? TRUE : UNKNOWN;
  return truth;
}

function columnOf(data: TableData, name: string): ColumnData {
  const column = data.columns.get(name);
  if (!column) throw new Error(`Column ${name} was not read`);
  return column;
}

function truthByRow(data: TableData, predicate: Predicate): Uint8Array {
  const truth = new Uint8Array(data.rows);
  switch (predicate.kind) {
    case 'and':
    case 'or': {
      const combine = predicate.kind === 'and' ? Math.min : Math.max;
      truth.fill(predicate.kind === 'and' ? TRUE : FALSE);
      for (const arg of predicate.args) {
        const other = truthByRow(data, arg);
        for (let row = 0; row < data.rows; row++) truth[row] = combine(truth[row], other[row]);
      }
      return truth;
    }
    case 'not':
      return truthByRow(data, predicate.arg).map((value) => TRUE - value);
    case 'constant':
      return truth.fill(predicate.value === null ? UNKNOWN : predicate.value ? TRUE : FALSE);
    case 'columns': {
      const [left, right] = [columnOf(data, predicate.left), columnOf(data, predicate.right)];
      const compare = comparatorFor(left.column);
      for (let row = 0; row < data.rows; row++) {
        const a = left.codes[row];
        const b = right.codes[row];
        if (a === 0 || b === 0) truth[row] = UNKNOWN;
        else if (holds(predicate.op, compare(left.values[a - 1], right.values[b - 1]))) truth[row] = TRUE;
      }
      return truth;
    }
    case 'opaque':
      throw new Error('An opaque predicate cannot be evaluated');
    default: {
      const column = columnOf(data, predicate.column);
      const byCode = truthByCode(column, predicate);
      for (let row = 0; row < data.rows; row++) truth[row] = byCode[column.codes[row]];
      return truth;
    }
  }
}

/** 1 for each row on which all the predicates are true, else 0. Each must pass `canEvaluate`. */
export function matchRows(data: TableData, predicates: readonly Predicate[]): Uint8Array {
  const truth = truthByRow(data, { kind: 'and', args: predicates });
  for (let row = 0; row < data.rows; row++) truth[row] >>= 1;
  return truth;
}
