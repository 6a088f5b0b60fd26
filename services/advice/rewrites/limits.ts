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

function isSameColumn(key: Reference, other?: Reference): boolean {
  return other?.source === key.source && other.column === key.column;
}

/** A SELECT of the values to which `term` confines the key, if it does. */
function listedKeys(term: Node, key: Reference, block: Block): string | undefined {
  const isKey = (node?: Node): boolean => isSameColumn(key, referenceOf(node, block));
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
  if (kind === 'AEXPR_OP') return `SELECT ${typed(rexpr)}`;
  if (kind === 'AEXPR_OP_ANY') return `SELECT unnest(${typed(rexpr, '[]')})`;
  return 'List' in rexpr ? `VALUES ${rexpr.List.items?.map((item) => `(${typed(item)})`).join(', ')}` : undefined;
}

/** Steps through an index from one key to the next, which is known as a loose index scan. */
function allKeys(keys: readonly Reference[], names: readonly string[]): string | undefined {
  const [{ table, source }] = keys;
  const isIndexed = table.indexes.some(({ columns }) => keys.every(({ column }, i) => columns[i] === column.name));
  if (!isIndexed || keys.some((key) => key.source !== source || !key.column.notNull)) return undefined;
  const columns = keys.map(({ column }) => columnSql('t', column.name)).join(', ');
  const next = (where: string): string =>
    `(SELECT ${columns} FROM ${tableSql(table)} t ${where} ORDER BY ${columns} LIMIT 1)`;
  return `(WITH RECURSIVE step (${names}) AS (${next('')} UNION ALL
    SELECT following.* FROM step, LATERAL ${next(`WHERE (${columns}) > (${names})`)} following) SELECT * FROM step)`;
}

export const distinctOnAsLateral: Rule = {
  title: 'Fetch one row for each key, with LATERAL and LIMIT 1',
  cause: 'DISTINCT ON reads all the rows of each key to keep one',
  edits(block) {
    const { select } = block;
    const { targetList, fromClause, sortClause, distinctClause = [] } = select;
    const keys = distinctClause.map((on) => referenceOf(sortedBy(on, select), block));
    if (keys.length === 0 || !keepsRows(select) || !keys.every((key) => key !== undefined)) return [];
    if (keys.some(({ source }) => source.isNullable || !block.sources.includes(source))) return [];
    const names = keys.map((_, i) => freshName(`key_${i + 1}`, block));
    const terms = termsOf(select.whereClause);
    const lists = keys.map((key) => terms.find((term) => listedKeys(term, key, block)));
    const listed = lists.map((list, i) => list && `(${listedKeys(list, keys[i], block)}) list_${i + 1}`);
    const isListed = !listed.includes(undefined);
    const found = isListed ? `(SELECT DISTINCT * FROM ${listed.join(', ')})` : allKeys(keys, names);
    if (!found) return [];
    return [
      () => {
        const matches = keys.map(({ source, column }, i) =>
          parseExpression(`${columnSql(source.alias, column.name)} = ${names[i]}`),
        );
        const whereClause = allOf([...terms.filter((term) => !(isListed && lists.includes(term))), ...matches]);
        const first = `${writeSelect({ targetList, fromClause, whereClause, sortClause })} LIMIT 1`;
        const [each, row] = [freshName('each_key', block), freshName('first_row', block)];
        const outer = parseSelect(`SELECT ${row}.* FROM ${found} ${each} (${names}), LATERAL (${first}) ${row}`);
        // ORDER BY begins with the keys, in any order, and after them there is nothing left to order.
        const order = findAll(sortKeysOf(select), 'SortBy').flatMap(({ SortBy }) => {
          const name = names[keys.findIndex((key) => isSameColumn(key, referenceOf(SortBy.node, block)))];
          return name ? { SortBy: { ...SortBy, node: parseExpression(`${each}.${name}`) } } : [];
        });
        Object.assign(select, {
          targetList: outer.targetList,
          fromClause: outer.fromClause,
          sortClause: order.length > 0 ? order : undefined,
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
