/** Parse trees: reading them from text, changing them in place, and writing them back. */
import type { Node, SelectStmt } from 'libpg-query';
import { deparseSync } from 'pgsql-deparser';
import { quoteName } from '../../query/schema.js';
import { builtinName, parseStatements, walk } from '../../query/sql/syntax.js';
import { tokensOf } from '../../query/sql/tokens.js';
import { RowcastError } from '../../support/errors.js';

export function parseOne(sql: string): Node {
  const statements = parseStatements(sql);
  if (statements.length !== 1) throw new RowcastError(`expected one statement, and found ${statements.length}`);
  return statements[0];
}

export function parseSelect(sql: string): SelectStmt {
  return (parseOne(sql) as { SelectStmt: SelectStmt }).SelectStmt;
}

export function parseExpression(sql: string): Node {
  return parseSelect(`SELECT WHERE ${sql}`).whereClause as Node;
}

export function parseFromItem(sql: string): Node {
  return (parseSelect(`SELECT FROM ${sql}`).fromClause as Node[])[0];
}

/** The terms of a chain of ANDs, or of ORs. */
export function termsOf(node: Node | undefined, operator: 'AND_EXPR' | 'OR_EXPR' = 'AND_EXPR'): Node[] {
  if (!node) return [];
  if (!('BoolExpr' in node) || node.BoolExpr.boolop !== operator) return [node];
  return (node.BoolExpr.args ?? []).flatMap((arg) => termsOf(arg, operator));
}

export function allOf(terms: readonly Node[]): Node | undefined {
  return terms.length > 1 ? { BoolExpr: { boolop: 'AND_EXPR', args: [...terms] } } : terms[0];
}

/** Equal for trees that differ only in their layout as text. `mask` may replace parts of the tree first. */
export function treeKey(tree: unknown, mask: (part: object) => unknown = (part) => part): string {
  return JSON.stringify(tree, (name, value) => {
    if (name === 'location') return undefined;
    if (typeof value !== 'object' || value === null) return value;
    const operator = value.BoolExpr?.boolop;
    if (operator && operator !== 'NOT_EXPR') return [operator, termsOf(value, operator)];
    const masked = mask(value);
    if (masked !== value || Array.isArray(value)) return masked;
    return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
  });
}

/** Throws unless PostgreSQL's parser reads the text back as the same tree, so a fault of the deparser changes no meaning. */
export function writeStatement(tree: Node): string {
  try {
    // The copy drops the clauses that an edit has set to undefined.
    const sql = deparseSync(JSON.parse(JSON.stringify(tree)), { pretty: false });
    if (treeKey(parseOne(sql)) === treeKey(tree)) return sql;
  } catch {
    // The deparser throws plain errors for syntax that it lacks.
  }
  throw new RowcastError('it uses syntax that advise cannot write back as SQL');
}

export function writeSelect(select: SelectStmt): string {
  return writeStatement({ SelectStmt: { op: 'SETOP_NONE', limitOption: 'LIMIT_OPTION_DEFAULT', ...select } });
}

/** In parentheses, unless it is a column or a constant. */
export function writeExpression(node: Node): string {
  const sql = writeSelect({ whereClause: node }).replace(/^SELECT\s+WHERE\s+/, '');
  return 'ColumnRef' in node || 'ParamRef' in node || /^(?:\d+|'[^']*')$/.test(sql) ? sql : `(${sql})`;
}

export function columnSql(alias: string, column: string): string {
  return `${quoteName(alias)}.${quoteName(column)}`;
}

export function targetsOf(values: readonly Node[]): Node[] {
  return values.map((val) => ({ ResTarget: { val } }));
}

/** The expressions of a SELECT's output. */
export function outputsOf(select: SelectStmt): Node[] {
  return (select.targetList ?? []).flatMap((target) => ('ResTarget' in target && target.ResTarget.val) || []);
}

/** Makes `node` into `replacement`, wherever its parent holds it. */
export function replace(node: Node, replacement: Node): void {
  const copy = structuredClone(replacement);
  for (const key of Object.keys(node)) delete (node as Record<string, unknown>)[key];
  Object.assign(node, copy);
}

type NodeOf<Tag extends string> = Extract<Node, Record<Tag, unknown>>;

/** The nodes of one type under `tree`, outermost first. */
export function findAll<Tag extends string>(tree: unknown, tag: Tag, intoSubqueries = true): NodeOf<Tag>[] {
  const found: NodeOf<Tag>[] = [];
  walk(tree, (node) => {
    if (tag in node) found.push(node as NodeOf<Tag>);
    return intoSubqueries || !('SelectStmt' in node);
  });
  return found;
}

/** `left OPERATOR right`, for an operator without a schema. */
export function comparisonOf(node: Node): { operator: string; left: Node; right: Node } | undefined {
  if (!('A_Expr' in node) || node.A_Expr.kind !== 'AEXPR_OP') return undefined;
  const { name, lexpr: left, rexpr: right } = node.A_Expr;
  return left && right ? { operator: builtinName(name), left, right } : undefined;
}

/** Both readings of `a = b`, and none of anything else. */
export function equalSides(node: Node): [Node, Node][] {
  const comparison = comparisonOf(node);
  if (comparison?.operator !== '=') return [];
  return [
    [comparison.left, comparison.right],
    [comparison.right, comparison.left],
  ];
}

export function integerOf(node: Node | undefined): number | undefined {
  return node && 'A_Const' in node && node.A_Const.ival ? (node.A_Const.ival.ival ?? 0) : undefined;
}

/** The same for every row. */
export function isConstant(node: Node): boolean {
  return findAll(node, 'ColumnRef').length === 0 && findAll(node, 'SubLink').length === 0;
}

/** pg_hint_plan's comment at the head of a statement, which the parser drops. */
export function leadingHint(sql: string): string {
  const [first] = tokensOf(sql);
  return first && sql.startsWith('/*+', first.start) ? `${sql.slice(first.start, first.end)} ` : '';
}

/** Puts SQL in the place of each `$n` that has a value. */
export function bindValues(sql: string, values: readonly (string | undefined)[]): string {
  let [bound, copied] = ['', 0];
  for (const { kind, start, end } of tokensOf(sql)) {
    const value = kind === 'parameter' ? values[Number(sql.slice(start + 1, end)) - 1] : undefined;
    if (value === undefined) continue;
    bound += `${sql.slice(copied, start)}(${value})`;
    copied = end;
  }
  return bound + sql.slice(copied);
}

/** The parts of `tested IN (SELECT ...)` and its like. IN is `= ANY`. */
export function subqueryTest(
  node: Node | undefined,
  type: 'ANY_SUBLINK' | 'ALL_SUBLINK',
  operator: string,
): { tested: Node; select: SelectStmt } | undefined {
  if (!node || !('SubLink' in node)) return undefined;
  const { subLinkType, operName, testexpr: tested, subselect } = node.SubLink;
  const fits = subLinkType === type && (operName ? builtinName(operName) : '=') === operator;
  return fits && tested && subselect && 'SelectStmt' in subselect
    ? { tested, select: subselect.SelectStmt }
    : undefined;
}

/** The items of `(a, b)`, or else the node itself. */
export function sidesOfRow(node: Node): Node[] {
  return 'RowExpr' in node ? (node.RowExpr.args ?? []) : [node];
}

export type Comparison = readonly [key: Node, operator: string, value: Node];

/** Both readings of `a < b` and its like, and the two ends of a BETWEEN. */
export function comparisonsIn(term: Node): Comparison[] {
  if ('A_Expr' in term && term.A_Expr.kind === 'AEXPR_BETWEEN') {
    const { lexpr, rexpr } = term.A_Expr;
    const ends = rexpr && 'List' in rexpr ? (rexpr.List.items ?? []) : [];
    return lexpr ? ends.map((end, i) => [lexpr, i === 0 ? '>=' : '<=', end]) : [];
  }
  const { operator = '', left, right } = comparisonOf(term) ?? {};
  if (!left || !right || !/^(?:=|[<>]=?)$/.test(operator)) return [];
  return [
    [left, operator, right],
    [right, operator.replace(/[<>]/, (sign) => (sign === '<' ? '>' : '<')), left],
  ];
}

/** A string or a parameter takes its type from what it is compared with. Anywhere else it needs a cast. */
export function writeTyped(value: Node, type: string): string {
  const isUntyped = 'ParamRef' in value || ('A_Const' in value && !!value.A_Const.sval);
  return isUntyped ? `${writeExpression(value)}::${type}` : writeExpression(value);
}
