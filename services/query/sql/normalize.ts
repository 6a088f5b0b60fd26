/**
 * The normal form of a WHERE or ON clause: AND and OR over plain tests, each perhaps under one NOT. Only
 * whether a clause is true matters there, so NULL and false need not stay apart.
 */

import { holds } from '../match.js';
import type { Comparison } from '../query.js';
import { convert, isMoment, isNumber, microsOf } from './casts.js';
import type { Constant, Expression } from './expression.js';
import { compare, isNull, not, truth } from './expression.js';
import { keyOf } from './write.js';

const NEGATED: Record<Comparison, Comparison> = { '=': '<>', '<>': '=', '<': '>=', '<=': '>', '>': '<=', '>=': '<' };
const MIRRORED: Record<Comparison, Comparison> = { '=': '=', '<>': '<>', '<': '>', '<=': '>=', '>': '<', '>=': '<=' };

function bare(operand: Expression): Expression {
  return operand.kind === 'opaque' && operand.widens ? operand.args[0] : operand;
}

function isLiteral(operand: Expression): boolean {
  return operand.kind === 'constant' || (operand.kind === 'opaque' && operand.label !== undefined);
}

export function conjunctsOf(clause: Expression): readonly Expression[] {
  if (clause.kind === 'constant' && clause.text === 't') return [];
  return clause.kind === 'and' ? clause.args : [clause];
}

function combine(kind: 'and' | 'or', parts: readonly Expression[]): Expression {
  const decisive = truth(kind === 'or');
  const flat = parts.flatMap((part) => (part.kind === kind ? part.args : [part]));
  if (flat.some((part) => part.kind === 'constant' && part.text === decisive.text)) return decisive;
  const args = flat.filter((part) => part.kind !== 'constant');
  return args.length === 0 ? truth(kind === 'and') : args.length === 1 ? args[0] : { kind, args };
}

/** `(a AND b) OR (a AND c)` is `a AND (b OR c)`, which may bring a join to light. */
function disjoin(parts: readonly Expression[]): Expression {
  const whole = combine('or', parts);
  if (whole.kind !== 'or' || !whole.args.some((arm) => arm.kind === 'and')) return whole;
  const arms = whole.args.map((arm) => conjunctsOf(arm).map((clause) => ({ clause, key: keyOf(clause) })));
  const keys = arms.map((arm) => new Set(arm.map(({ key }) => key)));
  const shared = arms[0].filter(({ key }) => key !== undefined && keys.every((arm) => arm.has(key)));
  const sharedKeys = new Set(shared.map(({ key }) => key));
  const rests = arms.map((arm) => arm.filter(({ key }) => !sharedKeys.has(key)).map(({ clause }) => clause));
  const rest = rests.map((clauses) => combine('and', clauses));
  return combine('and', [...shared.map(({ clause }) => clause), combine('or', rest)]);
}

/** Undefined where the order depends on a collation or on digits that a double lacks. */
function compareConstants(left: Constant, op: Comparison, right: Constant): boolean | undefined {
  const type = left.type === 'unknown' ? right.type : left.type;
  const [a, b] = [left, right].map((side) => (side.type === 'unknown' ? convert(side, type, 'UTC') : side));
  if (!a?.text || !b?.text) return undefined;
  if (isNumber(a.type) && isNumber(b.type) && a.text.length < 16 && b.text.length < 16) {
    const order = Number(a.text) - Number(b.text);
    return Number.isNaN(order) ? undefined : holds(op, order);
  }
  if (isMoment(type) && a.type === b.type) return holds(op, a.text === b.text ? 0 : microsOf(a) - microsOf(b));
  const isPlain = a.type === b.type && ['text', 'unknown', 'boolean'].includes(type) && (op === '=' || op === '<>');
  return isPlain ? holds(op, Number(a.text !== b.text)) : undefined;
}

function comparison(left: Expression, op: Comparison, right: Expression): Expression {
  if (isNull(left) || isNull(right)) return truth(false);
  const known = left.kind === 'constant' && right.kind === 'constant' ? compareConstants(left, op, right) : undefined;
  if (known !== undefined) return truth(known);
  if (right.kind === 'constant' && right.type === 'boolean' && 'args' in left && (op === '=' || op === '<>')) {
    return normalize(left, (right.text === 't') === (op === '='));
  }
  return left.kind !== 'column' && (right.kind === 'column' || (left.kind === 'constant' && right.kind !== 'constant'))
    ? compare(right, MIRRORED[op], left)
    : compare(left, op, right);
}

function nullTest(operand: Expression, wanted: boolean): Expression {
  if (isLiteral(operand)) return truth(isNull(operand) === wanted);
  const tested = operand.kind === 'opaque' && operand.isDate ? operand.args[0] : bare(operand);
  const test: Expression = { kind: 'null', args: [tested] };
  return wanted ? test : not(test);
}

/** `clause IS NOT TRUE`, for a clause in normal form. */
function complement(clause: Expression): Expression {
  if (clause.kind === 'constant') return truth(clause.text !== 't');
  if (clause.kind === 'and') return combine('or', clause.args.map(complement));
  if (clause.kind === 'or') return combine('and', clause.args.map(complement));
  const test = clause.kind === 'not' ? clause.args[0] : clause;
  if (test.kind === 'null' || test.kind === 'true') return test === clause ? not(test) : test;
  const hasColumnList = test.kind === 'in' && test.args.slice(1).some((item) => !isLiteral(item));
  if (hasColumnList || (test.kind !== 'compare' && test.kind !== 'like' && test.kind !== 'in')) {
    return not({ kind: 'true', args: [clause] });
  }
  return combine('or', [normalize(clause, false), ...test.args.map((arg) => nullTest(arg, true))]);
}

/** A clause that is true exactly where `expression` is `wanted`. */
export function normalize(expression: Expression, wanted = true): Expression {
  const signed = (test: Expression): Expression => (wanted ? test : not(test));
  if (expression.kind === 'constant') return truth(convert(expression, 'boolean', '')?.text === truth(wanted).text);
  if (expression.kind === 'column') return compare(expression, '=', truth(wanted));
  if (expression.kind === 'opaque') return signed(expression);
  const args = expression.args.map(bare);
  switch (expression.kind) {
    case 'not':
      return normalize(args[0], !wanted);
    case 'and':
    case 'or': {
      const parts = args.map((arg) => normalize(arg, wanted));
      return (expression.kind === 'and') === wanted ? combine('and', parts) : disjoin(parts);
    }
    case 'compare':
      return comparison(args[0], wanted ? expression.op : NEGATED[expression.op], args[1]);
    case 'like':
      return args.some(isNull) ? truth(false) : signed({ ...expression, args });
    case 'null':
      return nullTest(args[0], wanted);
    case 'true':
      return wanted ? normalize(args[0]) : complement(normalize(args[0]));
    case 'in': {
      const items = args.slice(1).filter((item) => !isNull(item));
      if (!wanted && items.length < args.length - 1) return truth(false);
      if (items.length === 0) return truth(!wanted);
      const isPlain = args[0].kind === 'column' && items.every(({ kind }) => kind === 'constant' || kind === 'opaque');
      if (items.length > 1 && (isPlain || 'args' in args[0])) return signed({ kind: 'in', args: [args[0], ...items] });
      return normalize({ kind: 'or', args: items.map((item) => compare(args[0], '=', item)) }, wanted);
    }
    case 'distinct': {
      const [left, right] = args[0].kind === 'constant' ? args.toReversed() : args;
      if (right.kind !== 'constant') return signed({ kind: 'distinct', args });
      if (isNull(right)) return nullTest(left, !wanted);
      return wanted ? complement(comparison(left, '=', right)) : comparison(left, '=', right);
    }
  }
}
