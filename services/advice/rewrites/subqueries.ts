/** Rewrites of subqueries in expressions. */
import type { Node, SelectStmt } from 'libpg-query';
import { builtinName, namesOf, walk } from '../../query/sql/syntax.js';
import type { Block } from '../sql/blocks.js';
import { expandStar, freshName, referenceOf, sourceOf } from '../sql/blocks.js';
import {
  allOf,
  equalSides,
  findAll,
  integerOf,
  outputsOf,
  parseExpression,
  parseFromItem,
  replace,
  sidesOfRow,
  subqueryTest,
  targetsOf,
  termsOf,
  writeExpression,
  writeSelect,
} from '../sql/tree.js';
import type { Rule } from './rule.js';
import { putCondition } from './rule.js';

function innerBlock(block: Block, select: SelectStmt): Block | undefined {
  return block.inner.find((inner) => inner.select === select);
}

function isNeverNull(node: Node | undefined, block: Block | undefined): boolean {
  if (!node || !block) return false;
  const isTextCast = 'TypeCast' in node && builtinName(node.TypeCast.typeName?.names) === 'text';
  const reference = referenceOf(isTextCast ? node.TypeCast.arg : node, block);
  return !!reference && reference.column.notNull && !reference.source.isNullable && !block.select.groupClause;
}

function notInOf(term: Node): ReturnType<typeof subqueryTest> {
  const isNot = 'BoolExpr' in term && term.BoolExpr.boolop === 'NOT_EXPR';
  return isNot ? subqueryTest(term.BoolExpr.args?.[0], 'ANY_SUBLINK', '=') : subqueryTest(term, 'ALL_SUBLINK', '<>');
}

export const notInAsNotExists: Rule = {
  title: 'Write NOT IN as NOT EXISTS',
  cause: 'NOT IN reads its subquery again for each row, because that does not fit work_mem',
  edits: (block) =>
    termsOf(block.select.whereClause).flatMap((term) => {
      const test = notInOf(term);
      if (!test) return [];
      const sides = sidesOfRow(test.tested);
      const leftIsSet = sides.every((side) => isNeverNull(side, { ...block, select: {} }));
      const rightIsSet = sides.every((_, i) => isNeverNull(outputsOf(test.select)[i], innerBlock(block, test.select)));
      if (sides.length > 1 && !(leftIsSet && rightIsSet)) return [];
      return () => {
        const names = sides.map((_, i) => freshName(`listed_${i + 1}`, block));
        const from = `FROM (${writeSelect(test.select)}) ${freshName('list', block)} (${names.join(', ')})`;
        const matches = sides.map((side, i) => `${writeExpression(side)} = ${names[i]}`);
        // NOT IN is never true if the list has a NULL, and is true for NULL only if the list is empty.
        const parts = [
          `NOT EXISTS (SELECT ${from} WHERE ${matches.join(' AND ')})`,
          !rightIsSet && `NOT EXISTS (SELECT ${from} WHERE ${names[0]} IS NULL)`,
          !leftIsSet && `(${writeExpression(sides[0])} IS NOT NULL OR NOT EXISTS (SELECT ${from}))`,
        ];
        putCondition(block, parts.filter(Boolean).join(' AND '), term);
      };
    }),
};

export const inAsArray: Rule = {
  title: "Collect the subquery's rows first, as an array",
  edits: (block) =>
    termsOf(block.select.whereClause).flatMap((term) => {
      const test = subqueryTest(term, 'ANY_SUBLINK', '=');
      if (!test || 'RowExpr' in test.tested) return [];
      return () =>
        putCondition(block, `${writeExpression(test.tested)} = ANY (ARRAY(${writeSelect(test.select)}))`, term);
    }),
};

const NULL_FOR_NO_ROWS = /^(?:avg|sum|min|max|stddev\w*|var\w+|bool_\w+|array_agg|string_agg|jsonb?_agg)$/;

function aggregatesOf(select: SelectStmt): string[] {
  const calls = findAll(select.targetList, 'FuncCall', false).filter(({ FuncCall }) => !FuncCall.over);
  const names = calls.map(({ FuncCall }) => builtinName(FuncCall.funcname));
  return names.filter((name) => name === 'count' || NULL_FOR_NO_ROWS.test(name));
}

function isOneAggregateRow(select: SelectStmt): boolean {
  const { groupClause, havingClause, limitCount, limitOffset, larg } = select;
  return aggregatesOf(select).length > 0 && !(groupClause ?? havingClause ?? limitCount ?? limitOffset ?? larg);
}

function isNullForNoRows(node: Node | undefined): boolean {
  if (!node) return false;
  if ('FuncCall' in node) return NULL_FOR_NO_ROWS.test(builtinName(node.FuncCall.funcname));
  if ('TypeCast' in node) return isNullForNoRows(node.TypeCast.arg);
  if (!('A_Expr' in node) || !/^[-+*/]$/.test(builtinName(node.A_Expr.name))) return false;
  return isNullForNoRows(node.A_Expr.lexpr) || isNullForNoRows(node.A_Expr.rexpr);
}

function readsOnlyItself(part: unknown, inner: Block): boolean {
  const isOwn = ({ ColumnRef }: Extract<Node, { ColumnRef: unknown }>): boolean =>
    inner.sources.some((source) => source === sourceOf(ColumnRef, inner));
  return findAll(part, 'SubLink').length === 0 && findAll(part, 'ColumnRef').every(isOwn);
}

/** The scalar subqueries of the block's output and WHERE that read its rows. */
function correlatedIn(block: Block): { link: Node; inner: Block }[] {
  const { targetList, whereClause, lockingClause, fromClause } = block.select;
  if (block.isWrite || lockingClause || !fromClause) return [];
  return findAll([targetList, whereClause], 'SubLink', false).flatMap((link) => {
    const { subLinkType, subselect } = link.SubLink;
    const inner = subselect && 'SelectStmt' in subselect && innerBlock(block, subselect.SelectStmt);
    const isScalar = inner && subLinkType === 'EXPR_SUBLINK' && outputsOf(inner.select).length === 1;
    return isScalar && !readsOnlyItself(Object.values(inner.select), inner) ? [{ link, inner }] : [];
  });
}

/** Left-joins `item` to all of the block's FROM, and puts `value` in the place of the subquery. */
function joinInPlace(block: Block, link: Node, inner: Block, item: string, on: string, value: string): void {
  if (!expandStar(block)) return;
  const { select } = block;
  const larg = select.fromClause?.reduce((a, b) => ({ JoinExpr: { jointype: 'JOIN_INNER', larg: a, rarg: b } }));
  const quals = parseExpression(on);
  select.fromClause = [{ JoinExpr: { jointype: 'JOIN_LEFT', larg, rarg: parseFromItem(item), quals } }];
  // An output that is a subquery is named after the subquery's own.
  const [{ ResTarget: own }] = findAll(inner.select.targetList, 'ResTarget');
  const call = own.val && 'FuncCall' in own.val ? own.val.FuncCall.funcname : undefined;
  const name = own.name ?? namesOf(call ?? findAll(own.val, 'ColumnRef')[0]?.ColumnRef.fields).at(-1);
  const isNamed = own.name || call || (own.val && 'ColumnRef' in own.val);
  walk(select.targetList, (node) => {
    if ('ResTarget' in node && node.ResTarget.val === link) node.ResTarget.name ??= isNamed ? name : '?column?';
    return false;
  });
  replace(link, parseExpression(value));
}

/** The two sides of `inner column = outer column`. Their types must agree on what is equal, or groups would match twice. */
function correlationOf(term: Node, inner: Block, outer: Block): [Node, Node] | undefined {
  const family = (type: string): string =>
    type.replace(/^(?:small|big)int$/, 'integer').replace('character varying', 'text');
  return equalSides(term).find((sides) => {
    const [own, other] = sides.map((side) => referenceOf(side, inner));
    if (!own || !other || family(own.column.type) !== family(other.column.type)) return false;
    return inner.sources.includes(own.source) && outer.sources.includes(other.source);
  });
}

const RUN_AGAIN = 'A correlated subquery is run again for each outer row';

export const subqueryAsGroups: Rule = {
  title: 'Compute the subquery once for each key, with GROUP BY',
  cause: RUN_AGAIN,
  note: "The subquery's output is then computed for every key, so it must not fail for any, as by dividing by zero.",
  edits: (block) =>
    correlatedIn(block).flatMap(({ link, inner }) => {
      const { select } = inner;
      const terms = termsOf(select.whereClause);
      const rest = terms.filter((term) => !correlationOf(term, inner, block));
      const pairs = terms.map((term) => correlationOf(term, inner, block)).filter((pair) => pair !== undefined);
      const isSelfContained = readsOnlyItself([rest, select.targetList, select.fromClause], inner);
      if (!isOneAggregateRow(select) || pairs.length === 0 || !isSelfContained) return [];
      return () => {
        const [alias, value] = [freshName('per_key', block), freshName('result', block)];
        const names = pairs.map((_, i) => freshName(`key_${i + 1}`, block));
        const [groupClause, [output]] = [pairs.map(([own]) => own), outputsOf(select)];
        const targetList = targetsOf([...groupClause, output]);
        const grouped = writeSelect({ ...select, targetList, whereClause: allOf(rest), groupClause });
        const on = pairs.map(([, other], i) => `${names[i]} = ${writeExpression(other)}`).join(' AND ');
        const isCount = 'FuncCall' in output && builtinName(output.FuncCall.funcname) === 'count';
        const forNoRows = writeSelect({ ...select, whereClause: parseExpression('false') });
        const general = `CASE WHEN ${names[0]} IS NULL THEN (${forNoRows}) ELSE ${value} END`;
        const found = isNullForNoRows(output) ? value : isCount ? `COALESCE(${value}, 0)` : general;
        joinInPlace(block, link, inner, `(${grouped}) ${alias} (${[...names, value].join(', ')})`, on, found);
      };
    }),
};

export const subqueryAsLateral: Rule = {
  title: 'Join the subquery with LATERAL, whose results PostgreSQL can cache',
  cause: RUN_AGAIN,
  edits: (block) =>
    correlatedIn(block).flatMap(({ link, inner }) => {
      const { select } = inner;
      const isFirstRow = integerOf(select.limitCount) === 1 && select.limitOption === 'LIMIT_OPTION_COUNT';
      if (!isOneAggregateRow(select) && !isFirstRow) return [];
      return () => {
        const value = freshName('result', block);
        const item = `LATERAL (${writeSelect(select)}) ${freshName('per_key', block)} (${value})`;
        joinInPlace(block, link, inner, item, 'true', value);
      };
    }),
};
