/** Rewrites of statements that want only their first rows. */
import type { Node } from 'libpg-query';
import { builtinName } from '../../query/sql/syntax.js';
import { tableSql } from '../server/catalog.js';
import type { Block, Reference } from '../sql/blocks.js';
import { freshName, hasOneRow, keepsRows, referenceOf, sortedBy, sortKeysOf } from '../sql/blocks.js';
import {
  allOf,
  columnSql,
  findAll,
  integerOf,
  isConstant,
  parseExpression,
  parseSelect,
  subqueryTest,
  termsOf,
  writeExpression,
  writeSelect,
} from '../sql/tree.js';
import type { Rule } from './rule.js';

export const dropNeedlessLimit: Rule = {
  title: "Drop the subquery's LIMIT, which a unique key makes needless",
  cause: 'A LIMIT keeps the planner from merging a subquery into the join, so it runs for every outer row',
  note: 'The rows are equal for any LIMIT of 1 or more.',
  edits(block) {
    const { select } = block;
    const { limitCount } = select;
    const isPositive = limitCount && ('ParamRef' in limitCount || (integerOf(limitCount) ?? 0) > 0);
    if (!block.outer || !isPositive || select.limitOffset || !keepsRows(select) || !hasOneRow(block)) return [];
    return [
      () =>
        Object.assign(select, { limitCount: undefined, sortClause: undefined, limitOption: 'LIMIT_OPTION_DEFAULT' }),
    ];
  },
};

/** A SELECT of the values to which `term` confines the key, if it does. */
function listedKeys(term: Node, key: Reference, block: Block): string | undefined {
  const isKey = (node?: Node): boolean => {
    const other = referenceOf(node, block);
    return other?.source === key.source && other.column === key.column;
  };
  // Outside the comparison, a string or a parameter would be taken for text.
  const typed = (node: Node, suffix = ''): string => {
    const isUntyped = 'ParamRef' in node || ('A_Const' in node && !!node.A_Const.sval);
    return isUntyped ? `${writeExpression(node)}::${key.column.type}${suffix}` : writeExpression(node);
  };
  const test = subqueryTest(term, 'ANY_SUBLINK', '=');
  if (test) return isKey(test.tested) ? writeSelect(test.select) : undefined;
  if (!('A_Expr' in term)) return undefined;
  const { kind, name, lexpr, rexpr } = term.A_Expr;
  if (builtinName(name) !== '=' || !isKey(lexpr) || !rexpr || !isConstant(rexpr)) return undefined;
  if (kind === 'AEXPR_OP_ANY') return `SELECT unnest(${typed(rexpr, '[]')})`;
  return 'List' in rexpr ? `VALUES ${rexpr.List.items?.map((item) => `(${typed(item)})`).join(', ')}` : undefined;
}

/** Steps through an index from one value to the next, which is known as a loose index scan. */
function allKeys({ table, column }: Reference, name: string): string | undefined {
  if (!column.notNull || !table.indexes.some(({ columns }) => columns[0] === column.name)) return undefined;
  const key = columnSql('t', column.name);
  const next = (where: string): string => `(SELECT ${key} FROM ${tableSql(table)} t ${where} ORDER BY 1 LIMIT 1)`;
  return `WITH RECURSIVE step (${name}) AS (SELECT ${next('')} UNION ALL
    SELECT ${next(`WHERE ${key} > step.${name}`)} FROM step WHERE ${name} IS NOT NULL) SELECT ${name} FROM step`;
}

export const distinctOnAsLateral: Rule = {
  title: 'Fetch one row for each key, with LATERAL and LIMIT 1',
  cause: 'DISTINCT ON reads all the rows of each key to keep one',
  edits(block) {
    const { select } = block;
    const [on, ...more] = select.distinctClause ?? [];
    const key = on && more.length === 0 && keepsRows(select) && referenceOf(sortedBy(on, select), block);
    if (!key || key.source.isNullable) return [];
    const [name, terms] = [freshName('wanted', block), termsOf(select.whereClause)];
    const list = terms.find((term) => listedKeys(term, key, block));
    const keys = list ? listedKeys(list, key, block) : allKeys(key, name);
    if (!keys) return [];
    return [
      () => {
        const { targetList, fromClause, sortClause } = select;
        const match = parseExpression(`${columnSql(key.source.alias, key.column.name)} = ${name}`);
        const whereClause = allOf([...terms.filter((term) => term !== list), match]);
        const first = `${writeSelect({ targetList, fromClause, whereClause, sortClause })} LIMIT 1`;
        const [keysAlias, rowAlias] = [freshName('each_key', block), freshName('first_row', block)];
        const outer =
          parseSelect(`SELECT ${rowAlias}.* FROM (SELECT DISTINCT * FROM (${keys}) list) ${keysAlias} (${name}),
          LATERAL (${first}) ${rowAlias}`);
        const [order] = findAll(sortClause, 'SortBy');
        Object.assign(select, {
          targetList: outer.targetList,
          fromClause: outer.fromClause,
          sortClause: order && [{ SortBy: { ...order.SortBy, node: parseExpression(`${keysAlias}.${name}`) } }],
          distinctClause: undefined,
          whereClause: undefined,
        });
      },
    ];
  },
};

/** The same value, in an expression that matches no index. */
function unindexed(node: Node, block: Block): Node {
  const isNumber = /^(?:smallint|integer|bigint|numeric)$/.test(referenceOf(node, block)?.column.type ?? '');
  const sql = writeExpression(node);
  return parseExpression(isNumber ? `${sql} + 0` : `COALESCE(${sql}, NULL)`);
}

export const sortAfterFiltering: Rule = {
  title: 'Order by an expression that no index has, so that the rows are filtered first',
  note: 'Where very many rows match, this sorts them all, and is slower.',
  edits(block) {
    const { select } = block;
    const [first, ...rest] = findAll(sortKeysOf(select), 'SortBy', false);
    const { node } = first?.SortBy ?? {};
    if (select.limitCount && node) {
      const sortClause = [{ SortBy: { ...first.SortBy, node: unindexed(node, block) } }, ...rest];
      return [() => Object.assign(select, { sortClause })];
    }
    // PostgreSQL plans min and max as ORDER BY with LIMIT 1.
    return findAll(select.targetList, 'FuncCall', false).flatMap(({ FuncCall: call }) => {
      const [argument] = call.args ?? [];
      if (!/^(?:min|max)$/.test(builtinName(call.funcname)) || select.groupClause || !argument) return [];
      return () => Object.assign(call, { args: [unindexed(argument, block)] });
    });
  },
};
