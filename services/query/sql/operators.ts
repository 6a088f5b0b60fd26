/** Comparisons, lists, patterns and the other forms that the parser files under A_Expr. */
import type { A_Expr, Node } from 'libpg-query';
import type { Comparison } from '../query.js';
import { asReal, isNumber } from './casts.js';
import type { Expression } from './expression.js';
import { compare, constant, NULL, not } from './expression.js';
import { foldOperator } from './fold.js';
import { defaultSelectivity, operatorSelectivity } from './selectivity.js';
import { builtinName } from './syntax.js';

export interface Resolver {
  resolve(node: Node): Expression;
  /** The constant array's elements, or undefined for any other value. */
  elementsOf(node: Node): Expression[] | undefined;
  readonly timeZone: string;
}

/** PostgreSQL's guess at the length of an array that it cannot see. */
const ARRAY_LENGTH = 10;

export function isComparison(op: string): op is Comparison {
  return /^(?:=|<>|[<>]=?)$/.test(op);
}

function binary(left: Expression, op: string, right: Expression, timeZone: string): Expression {
  if (isComparison(op)) return compare(left, op, right);
  if (/^!?~~\*?$/.test(op)) {
    const like: Expression = { kind: 'like', ignoreCase: op.endsWith('*'), args: [left, right] };
    return op.startsWith('!') ? not(like) : like;
  }
  const folded = left.kind === 'constant' && right.kind === 'constant' && foldOperator(left, op, right, timeZone);
  const write = op ? ([a, b]: readonly string[]) => `(${a} ${op} ${b})` : undefined;
  return (
    folded || { kind: 'opaque', args: [left, right], strict: op !== '||', selectivity: operatorSelectivity(op), write }
  );
}

function unary(op: string, arg: Expression, timeZone: string): Expression {
  const isSign = arg.kind === 'constant' && (op === '-' || op === '+');
  const folded = isSign && foldOperator(constant('integer', `${op}1`), '*', arg, timeZone);
  return folded || { kind: 'opaque', args: [arg], strict: true, write: op ? ([a]) => `(${op} ${a})` : undefined };
}

/** `(a, b) < (x, y)` is `a < x OR (a = x AND b < y)`. */
function compareRows(left: readonly Expression[], op: Comparison, right: readonly Expression[]): Expression {
  const pairs = (by: Comparison, count: number) => left.slice(0, count).map((arg, i) => compare(arg, by, right[i]));
  if (op === '=' || op === '<>') return { kind: op === '=' ? 'and' : 'or', args: pairs(op, left.length) };
  const decidedAt = (arg: Expression, i: number): Expression => ({
    kind: 'and',
    args: [...pairs('=', i), compare(arg, i === left.length - 1 ? op : (op[0] as Comparison), right[i])],
  });
  return { kind: 'or', args: left.map(decidedAt) };
}

export function fieldsOf(node: Node): Node[] {
  return 'RowExpr' in node ? (node.RowExpr.args ?? []) : [node];
}

function apply(left: Node, op: string, right: Node, { resolve, timeZone }: Resolver): Expression {
  const [a, b] = [fieldsOf(left), fieldsOf(right)];
  const areRows = isComparison(op) && a.length > 1 && a.length === b.length && a.length <= 32;
  return areRows
    ? compareRows(a.map(resolve), op, b.map(resolve))
    : binary(resolve(left), op, resolve(right), timeZone);
}

function inList(left: Node, items: readonly Node[], resolver: Resolver): Expression {
  if ('RowExpr' in left) return { kind: 'or', args: items.map((item) => apply(left, '=', item, resolver)) };
  const tested = resolver.resolve(left);
  // A list takes its column's type, where a lone number is compared as a double.
  const narrows = tested.kind === 'column' && tested.column?.singlePrecision && items.length > 1;
  const values = items.map(resolver.resolve).map((item) => {
    return narrows && item.kind === 'constant' && isNumber(item.type) && item.type !== 'float' ? asReal(item) : item;
  });
  return { kind: 'in', args: [tested, ...values] };
}

function quantified(left: Expression, op: string, isAny: boolean, array: Node, resolver: Resolver): Expression {
  const elements = resolver.elementsOf(array);
  const kind = isAny ? 'or' : 'and';
  if (elements && op === (isAny ? '=' : '<>')) {
    const list: Expression = { kind: 'in', args: [left, ...elements] };
    return isAny ? list : not(list);
  }
  if (elements) return { kind, args: elements.map((element) => binary(left, op, element, resolver.timeZone)) };
  const one = defaultSelectivity(binary(left, op, { kind: 'opaque', args: [] }, resolver.timeZone));
  return {
    kind: 'opaque',
    args: [left, resolver.resolve(array)],
    selectivity: isAny ? 1 - (1 - one) ** ARRAY_LENGTH : one ** ARRAY_LENGTH,
    write: op ? ([a, b]) => `(${a} ${op} ${isAny ? 'ANY' : 'ALL'} (${b}))` : undefined,
  };
}

export function resolveOperator({ kind, name, lexpr, rexpr }: A_Expr, resolver: Resolver): Expression {
  const { resolve, timeZone } = resolver;
  const op = builtinName(name);
  if (!lexpr || !rexpr) return rexpr ? unary(op, resolve(rexpr), timeZone) : NULL;
  const items = 'List' in rexpr ? (rexpr.List.items ?? []) : [];
  switch (kind) {
    case 'AEXPR_IN':
      return op === '=' ? inList(lexpr, items, resolver) : not(inList(lexpr, items, resolver));
    case 'AEXPR_OP_ANY':
    case 'AEXPR_OP_ALL':
      return quantified(resolve(lexpr), op, kind === 'AEXPR_OP_ANY', rexpr, resolver);
    case 'AEXPR_DISTINCT':
      return { kind: 'distinct', args: [resolve(lexpr), resolve(rexpr)] };
    case 'AEXPR_NOT_DISTINCT':
      return not({ kind: 'distinct', args: [resolve(lexpr), resolve(rexpr)] });
    case 'AEXPR_NULLIF':
      return { kind: 'opaque', args: [resolve(lexpr), resolve(rexpr)], write: ([a, b]) => `NULLIF(${a}, ${b})` };
    case 'AEXPR_BETWEEN':
    case 'AEXPR_NOT_BETWEEN':
    case 'AEXPR_BETWEEN_SYM':
    case 'AEXPR_NOT_BETWEEN_SYM': {
      const range = ([low, high]: readonly Node[]): Expression => ({
        kind: 'and',
        args: [apply(lexpr, '>=', low, resolver), apply(lexpr, '<=', high, resolver)],
      });
      const orders = kind.endsWith('SYM') ? [items, items.toReversed()] : [items];
      const between: Expression = { kind: 'or', args: orders.map(range) };
      return kind.includes('NOT') ? not(between) : between;
    }
    default:
      return apply(lexpr, op, rexpr, resolver);
  }
}
