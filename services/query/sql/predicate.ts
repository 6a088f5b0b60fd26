import { RowcastError } from '../../support/errors.js';
import type { Comparison, Predicate } from '../query.js';
import { MAX_PREDICATE_DEPTH } from '../query.js';
import type { Column } from '../schema.js';
import { areComparable, parseValue } from '../values.js';
import { DAY } from './calendar.js';
import { convert, isMoment, isNumber, microsOf, moment, textForColumn } from './casts.js';
import type { Expression } from './expression.js';
import { compare, constant } from './expression.js';

function textFor(column: Column, value: Expression, timeZone: string): string | undefined {
  if (value.kind === 'opaque' && value.label !== undefined && column.type === 'enum') {
    return textForColumn(constant('unknown', value.label), column, timeZone);
  }
  return value.kind === 'constant' ? textForColumn(value, column, timeZone) : undefined;
}

function isSlip(column: Column, text: string): boolean {
  const isSuspect = isNumber(column.type)
    ? !/\d/.test(text)
    : isMoment(column.type) && /^\d{4}-\d\d?-\d\d?$/.test(text);
  return isSuspect && parseValue(column, text) === undefined;
}

/** A word for a number, or a day that no calendar has, is a slip that PostgreSQL would refuse too. */
export function checkLiterals(clause: Expression): void {
  if (clause.kind !== 'compare' && clause.kind !== 'in') return;
  const [tested, ...values] = clause.args;
  if (tested.kind !== 'column' || !tested.column) return;
  for (const value of values) {
    if (value.kind === 'constant' && value.type === 'unknown' && isSlip(tested.column, value.text as string)) {
      const held = isNumber(tested.column.type) ? 'numbers' : 'dates';
      throw new RowcastError(`column "${tested.name}" holds ${held}, and '${value.text?.slice(0, 40)}' is not one`);
    }
  }
}

/** `moment::date = day` is a range of the column itself. */
function withoutDateCast(
  [cast, value]: readonly Expression[],
  op: Comparison,
  timeZone: string,
): Expression | undefined {
  const tested = cast.kind === 'opaque' && cast.isDate ? cast.args[0] : undefined;
  if (tested?.kind !== 'column' || !isMoment(tested.column?.type ?? '') || value.kind !== 'constant') return undefined;
  const day = value.type === 'date' || value.type === 'unknown' ? convert(value, 'date', timeZone) : undefined;
  const next = day && Number.isFinite(microsOf(day)) && moment('date', microsOf(day) + DAY);
  if (!next) return undefined;
  if (op === '=') return { kind: 'and', args: [compare(tested, '>=', day), compare(tested, '<', next)] };
  if (op === '<>') return { kind: 'or', args: [compare(tested, '<', day), compare(tested, '>=', next)] };
  return compare(tested, op.startsWith('<') ? '<' : '>=', op === '<' || op === '>=' ? day : next);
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
  const range = clause.kind === 'compare' && withoutDateCast(clause.args, clause.op, timeZone);
  if (range) return toPredicate(range, timeZone, depth);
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
