/** From the parser's tree to an Expression. */
import type { A_Const, BooleanTest, CaseExpr, FuncCall, Node, TypeName } from 'libpg-query';
import { quoteName } from '../schema.js';
import { castConstant, typeNamed } from './casts.js';
import type { Expression } from './expression.js';
import { constant, NULL, not, truth } from './expression.js';
import { foldFunction, foldKeyword } from './fold.js';
import { resolveOperator } from './operators.js';
import type { Scope } from './scope.js';
import { resolveColumn } from './scope.js';
import { FUNCTION } from './selectivity.js';
import { asInList } from './shape.js';
import { outerColumnsOf } from './statement.js';
import { builtinName, namesOf, walk } from './syntax.js';

const STRICT_FUNCTIONS = /^(?:lower|upper|length|abs|round|floor|ceil|extract|date_part|date_trunc|substring|btrim)$/;
const ARRAY_ELEMENT = /(?:\s*"((?:[^"\\]|\\.)*)"\s*|([^,"{}\\]+))(?:,|$)/gsy;

function resolveLiteral({ ival, fval, sval, boolval, isnull }: A_Const): Expression {
  if (isnull) return NULL;
  if (ival) return constant('integer', String(ival.ival ?? 0));
  if (sval) return constant('unknown', sval.sval ?? '');
  if (boolval) return truth(boolval.boolval === true);
  const digits = fval?.fval?.replaceAll('_', '');
  if (digits === undefined || /[xob]/i.test(digits)) return { kind: 'opaque', args: [] };
  return constant(/^-?\d{1,18}$/.test(digits) ? 'integer' : 'numeric', digits);
}

const writeName = (nodes: Node[] | undefined): string =>
  namesOf(nodes)
    .map((name) => quoteName(name ?? ''))
    .join('.');

/** Casts that change no value, as in the text of a view: `(name)::text = 'x'::text`. */
function isWidening({ column }: Extract<Expression, { kind: 'column' }>, name: string): boolean {
  if (!column || column.padTo !== undefined || name === 'float4' || name === 'bpchar') return false;
  return column.type === typeNamed(name) || (column.type === 'integer' && (name === 'numeric' || name === 'float8'));
}

function cast(arg: Expression, { names, typmods = [], arrayBounds }: TypeName, timeZone: string): Expression {
  const name = arrayBounds ? '' : builtinName(names);
  const modifiers = typmods.map((node) => ('A_Const' in node ? (node.A_Const.ival?.ival ?? 0) : Number.NaN));
  const folded = arg.kind === 'constant' && castConstant(arg, name, modifiers, timeZone);
  if (folded) return folded;
  const modified = modifiers.length > 0 ? `(${modifiers.join(', ')})` : '';
  const canWrite = !modifiers.some(Number.isNaN) && !(name === 'interval' && modified);
  const write = ([sql]: readonly string[]) => `${sql}::${writeName(names)}${modified}${arrayBounds ? '[]' : ''}`;
  const isLabel = arg.kind === 'constant' && arg.type === 'unknown' && !arrayBounds && !typeNamed(name);
  return {
    kind: 'opaque',
    args: [arg],
    strict: true,
    write: canWrite ? write : undefined,
    label: isLabel ? (arg.text ?? undefined) : undefined,
    isDate: name === 'date',
    widens: arg.kind === 'column' && !modified && isWidening(arg, name),
  };
}

function elementsOf(node: Node, scope: Scope): Expression[] | undefined {
  if ('A_ArrayExpr' in node) {
    const elements = node.A_ArrayExpr.elements ?? [];
    return elements.some((one) => 'A_ArrayExpr' in one) ? undefined : elements.map((one) => resolve(one, scope));
  }
  if ('TypeCast' in node) {
    const type = { ...node.TypeCast.typeName, arrayBounds: undefined };
    const elements = scope.context.step(() => elementsOf(node.TypeCast.arg as Node, scope));
    return elements?.map((element) => cast(element, type, scope.context.schema.timeZone));
  }
  const body = 'A_Const' in node ? /^\{(.*)\}$/s.exec(node.A_Const.sval?.sval?.trim() ?? '')?.[1].trim() : undefined;
  const matches = [...(body ?? '').matchAll(ARRAY_ELEMENT)];
  if (matches.reduce((read, [whole]) => read + whole.length, 0) !== body?.length) return undefined;
  return matches.map(([, quoted, bare]) => {
    if (quoted !== undefined) return constant('unknown', quoted.replace(/\\(.)/gs, '$1'));
    return bare.trim().toUpperCase() === 'NULL' ? NULL : constant('unknown', bare.trim());
  });
}

/** Rewrites a pattern so that backslash is its escape. */
function withBackslashEscape(pattern: string, escaper: string): string {
  let [rewritten, escaped] = ['', false];
  for (const character of pattern) {
    const escapes: boolean = !escaped && character === escaper;
    rewritten += escapes ? '\\' : character === '\\' && !escaped ? '\\\\' : character;
    escaped = escapes;
  }
  return rewritten;
}

function resolveCall(call: FuncCall, scope: Scope): Expression {
  const name = builtinName(call.funcname);
  const args = (call.args ?? []).map((arg) => resolve(arg, scope));
  if (args.every((arg) => arg.kind === 'constant')) {
    const [pattern, escaper] = args.map((arg) => arg.text);
    if (name === 'like_escape' && pattern != null && escaper != null) {
      return constant('text', withBackslashEscape(pattern, escaper));
    }
    const folded = foldFunction(name, args, scope.context.schema.timeZone);
    if (folded) return folded;
  }
  const write = (sql: readonly string[]) => `${writeName(call.funcname)}(${sql.join(', ')})`;
  const strict = STRICT_FUNCTIONS.test(name);
  const isDate = name === 'date' && args.length === 1;
  return { kind: 'opaque', args, strict, isDate, selectivity: FUNCTION, write: call.func_variadic ? undefined : write };
}

function resolveTest(arg: Expression, { booltesttype: test = 'IS_TRUE' }: BooleanTest): Expression {
  const kind = test.endsWith('UNKNOWN') ? 'null' : 'true';
  const tested: Expression = { kind, args: [test.endsWith('FALSE') ? not(arg) : arg] };
  return test.includes('NOT') ? not(tested) : tested;
}

function resolveCase({ arg, args = [], defresult }: CaseExpr, scope: Scope): Expression {
  const parts: [string, Node | undefined][] = [['', arg]];
  for (const arm of args) if ('CaseWhen' in arm) parts.push(['WHEN', arm.CaseWhen.expr], ['THEN', arm.CaseWhen.result]);
  const present = [...parts, ['ELSE', defresult] as const].filter(([, node]) => node);
  return {
    kind: 'opaque',
    args: present.map(([, node]) => resolve(node as Node, scope)),
    write: (sql) => `CASE ${present.map(([word], i) => `${word} ${sql[i]}`).join(' ')} END`,
  };
}

/** Syntax of which only the columns that it names matter. */
export function resolveOpaque(tree: unknown, scope: Scope): Expression {
  const args: Expression[] = [];
  walk(tree, (node) => {
    if ('ColumnRef' in node) args.push(resolve(node, scope));
    else if ('SelectStmt' in node) for (const column of outerColumnsOf(node.SelectStmt, scope)) args.push(column);
    else return true;
    return false;
  });
  return { kind: 'opaque', args };
}

function resolveNode(node: Node, scope: Scope): Expression {
  const { timeZone } = scope.context.schema;
  const inner = (child: Node | undefined): Expression => resolve(child as Node, scope);
  const listed = (open: string, nodes: Node[] = [], close = ')'): Expression => ({
    kind: 'opaque',
    args: nodes.map(inner),
    write: (sql) => open + sql.join(', ') + close,
  });
  if ('ColumnRef' in node) return resolveColumn(scope, namesOf(node.ColumnRef.fields));
  if ('A_Const' in node) return resolveLiteral(node.A_Const);
  if ('A_Expr' in node) {
    return resolveOperator(node.A_Expr, { resolve: inner, elementsOf: (array) => elementsOf(array, scope), timeZone });
  }
  if ('BoolExpr' in node) {
    const { boolop, args = [] } = node.BoolExpr;
    return { kind: boolop === 'AND_EXPR' ? 'and' : boolop === 'OR_EXPR' ? 'or' : 'not', args: args.map(inner) };
  }
  if ('NullTest' in node && !('RowExpr' in (node.NullTest.arg as Node))) {
    const test: Expression = { kind: 'null', args: [inner(node.NullTest.arg)] };
    return node.NullTest.nulltesttype === 'IS_NULL' ? test : not(test);
  }
  if ('BooleanTest' in node) return resolveTest(inner(node.BooleanTest.arg), node.BooleanTest);
  if ('TypeCast' in node) return cast(inner(node.TypeCast.arg), node.TypeCast.typeName ?? {}, timeZone);
  if ('FuncCall' in node) return resolveCall(node.FuncCall, scope);
  if ('CaseExpr' in node) return resolveCase(node.CaseExpr, scope);
  if ('CoalesceExpr' in node) return listed('COALESCE(', node.CoalesceExpr.args);
  if ('A_ArrayExpr' in node) return listed('ARRAY[', node.A_ArrayExpr.elements, ']');
  if ('MinMaxExpr' in node) return listed(`${node.MinMaxExpr.op?.slice('IS_'.length)}(`, node.MinMaxExpr.args);
  if ('CollateClause' in node) {
    return listed('(', [node.CollateClause.arg as Node], ` COLLATE ${writeName(node.CollateClause.collname)})`);
  }
  const list = 'SubLink' in node && asInList(node.SubLink);
  if (list) return inner(list);
  const keyword = 'SQLValueFunction' in node && foldKeyword(node.SQLValueFunction.op ?? '', timeZone);
  return keyword || resolveOpaque(node, scope);
}

export function resolve(node: Node, scope: Scope): Expression {
  const expression = scope.context.step(() => resolveNode(node, scope));
  scope.context.countParts(expression);
  return expression;
}
