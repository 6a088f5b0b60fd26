import { RowcastError } from '../errors.js';
import type { Predicate } from '../query.js';
import { MAX_PREDICATE_DEPTH } from '../query.js';
import type { Column } from '../schema.js';
import { areComparable, parseValue } from '../values.js';
import { isNumber, textForColumn } from './casts.js';
import type { Expression } from './expression.js';
import { constant } from './expression.js';

function textFor(column: Column, value: Expression, timeZone: string): string | undefined {
  if (value.kind === 'opaque' && value.label !== undefined && column.type === 'enum') {
    return textForColumn(constant('unknown', value.label), column, timeZone);
  }
  return value.kind === 'constant' ? textForColumn(value, column, timeZone) : undefined;
}

/** A word compared with a number is a slip that PostgreSQL would refuse too. */
export function checkLiterals(clause: Expression): void {
  if (clause.kind !== 'compare' && clause.kind !== 'in') return;
  const [tested, ...values] = clause.args;
  if (tested.kind !== 'column' || !tested.column || !isNumber(tested.column.type)) return;
  for (const value of values) {
    if (value.kind !== 'constant' || value.type !== 'unknown' || /\d/.test(value.text ?? '0')) continue;
    if (parseValue(tested.column, value.text ?? '') !== undefined) continue;
    throw new RowcastError(`column "${tested.name}" holds numbers, and '${value.text?.slice(0, 40)}' is not one`);
  }
}

/** A clause in normal form, on one table, as a predicate; undefined if any part of it has no such form. */
export function toPredicate(clause: Expression, timeZone: string, depth = 1): Predicate | undefined {
  if (clause.kind === 'constant') return { kind: 'constant', value: clause.text === 't' };
  if (clause.kind === 'column' || depth > MAX_PREDICATE_DEPTH) return undefined;
  if (clause.kind === 'and' || clause.kind === 'or' || clause.kind === 'not') {
    const args = clause.args.map((arg) => toPredicate(arg, timeZone, depth + 1));
    if (!args.every((arg) => arg !== undefined)) return undefined;
    return clause.kind === 'not' ? { kind: 'not', arg: args[0] } : { kind: clause.kind, args };
  }
  const [tested, other] = clause.args;
  const column = tested?.kind === 'column' ? tested.column : undefined;
  if (!column || column.type === 'other') return undefined;
  switch (clause.kind) {
    case 'null':
      return { kind: 'null', column: column.name };
    case 'compare': {
      if (other.kind === 'column') {
        const isComparable = other.column && areComparable(column, other.column);
        return isComparable ? { kind: 'columns', left: column.name, op: clause.op, right: other.name } : undefined;
      }
      const value = textFor(column, other, timeZone);
      return value === undefined ? undefined : { kind: 'compare', column: column.name, op: clause.op, value };
    }
    case 'in': {
      const values = clause.args.slice(1).map((item) => textFor(column, item, timeZone));
      return values.includes(undefined) ? undefined : { kind: 'in', column: column.name, values: values as string[] };
    }
    case 'like': {
      const pattern = column.type === 'text' ? textFor(column, other, timeZone) : undefined;
      if (pattern === undefined) return undefined;
      return { kind: 'like', column: column.name, pattern, ignoreCase: clause.ignoreCase };
    }
    default:
      return undefined;
  }
}
