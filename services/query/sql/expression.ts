/** An SQL expression with its names resolved and its constants folded. */
import type { Comparison } from '../query.js';
import type { Column, ColumnType, Table } from '../schema.js';

/** One entry of a FROM list. Identity matters: a self-join has two. */
export interface Source {
  readonly alias: string;
  /** Absent for what no model covers, such as a view or a grouped subquery; `problem` then says what it is. */
  readonly table?: Table;
  readonly problem?: string;
}

export interface Constant {
  readonly kind: 'constant';
  /** `unknown` is a quoted literal, which takes the type of what it meets. */
  readonly type: Exclude<ColumnType, 'enum' | 'other'> | 'interval' | 'unknown';
  readonly text: string | null;
}

export interface ColumnExpression {
  readonly kind: 'column';
  readonly source: Source;
  readonly name: string;
  /** Absent for a column that the schema hides. */
  readonly column?: Column;
}

/** Anything that no predicate can express. */
export interface Opaque {
  readonly kind: 'opaque';
  readonly args: readonly Expression[];
  /** Known to be NULL whenever an argument is. */
  readonly strict?: boolean;
  /** As a clause. The default is 0.5. */
  readonly selectivity?: number;
  /** Writes it as SQL, given its arguments as SQL. */
  readonly write?: (args: readonly string[]) => string;
  /** For a literal cast to a type that is not built in: the literal, which an enum column can read. */
  readonly label?: string;
  /** A cast of a column that changes none of its values. */
  readonly widens?: boolean;
  /** A cast to date. */
  readonly isDate?: boolean;
}

/** The arguments of `in` are the tested value and then the list. `true` is IS TRUE. */
export type Expression =
  | Constant
  | ColumnExpression
  | Opaque
  | { readonly kind: 'compare'; readonly op: Comparison; readonly args: readonly Expression[] }
  | { readonly kind: 'like'; readonly ignoreCase: boolean; readonly args: readonly Expression[] }
  | {
      readonly kind: 'and' | 'or' | 'not' | 'in' | 'null' | 'true' | 'distinct';
      readonly args: readonly Expression[];
    };

export const NULL: Constant = { kind: 'constant', type: 'unknown', text: null };

export function constant(type: Constant['type'], text: string | null): Constant {
  return { kind: 'constant', type, text };
}

export function truth(value: boolean): Constant {
  return constant('boolean', value ? 't' : 'f');
}

export function not(arg: Expression): Expression {
  return { kind: 'not', args: [arg] };
}

export function compare(left: Expression, op: Comparison, right: Expression): Expression {
  return { kind: 'compare', op, args: [left, right] };
}

export function isNull(expression: Expression): boolean {
  return expression.kind === 'constant' && expression.text === null;
}

export function columnsIn(expression: Expression): ColumnExpression[] {
  if (expression.kind === 'column') return [expression];
  return expression.kind === 'constant' ? [] : expression.args.flatMap(columnsIn);
}

export function sourcesIn(expression: Expression): Source[] {
  return [...new Set(columnsIn(expression).map((column) => column.source))];
}

type ColumnTest = (column: ColumnExpression) => boolean;

/** Whether the value is NULL when the columns that pass `isNulled` are. */
export function becomesNull(expression: Expression, isNulled: ColumnTest): boolean {
  const nulled = (arg: Expression): boolean => becomesNull(arg, isNulled);
  switch (expression.kind) {
    case 'column':
      return isNulled(expression);
    case 'compare':
    case 'like':
    case 'not':
      return expression.args.some(nulled);
    case 'opaque':
      return expression.strict === true && expression.args.some(nulled);
    case 'in':
      return expression.args.length > 1 && nulled(expression.args[0]);
    case 'and':
    case 'or':
      return expression.args.length > 0 && expression.args.every(nulled);
    default:
      return false;
  }
}

/** Whether a clause in normal form cannot hold when the columns that pass `isNulled` are NULL. */
export function rejectsNulls(clause: Expression, isNulled: ColumnTest): boolean {
  if (clause.kind === 'and') return clause.args.some((arg) => rejectsNulls(arg, isNulled));
  if (clause.kind === 'or') return clause.args.every((arg) => rejectsNulls(arg, isNulled));
  if (clause.kind === 'not' && clause.args[0].kind === 'null') return becomesNull(clause.args[0].args[0], isNulled);
  return becomesNull(clause, isNulled);
}
