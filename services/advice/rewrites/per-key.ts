/** Rewrites of statements that want the first rows of each key, and read all of them. */
import type { Node, SelectStmt } from 'libpg-query';
import { quoteName } from '../../query/schema.js';
import { builtinName, namesOf } from '../../query/sql/syntax.js';
import { tableSql } from '../server/catalog.js';
import type { Block, Reference } from '../sql/blocks.js';
import { blocksReading, expandStar, freshName, keepsRows, referenceOf, sortedBy, sortKeysOf } from '../sql/blocks.js';
import {
  allOf,
  columnSql,
  comparisonsIn,
  findAll,
  integerOf,
  isConstant,
  outputsOf,
  parseExpression,
  parseSelect,
  subqueryTest,
  termsOf,
  writeExpression,
  writeSelect,
  writeTyped,
} from '../sql/tree.js';
import type { Rule } from './rule.js';

function isSameColumn(key: Reference, other?: Reference): boolean {
  return other?.source === key.source && other.column === key.column;
}

/** A SELECT of the values to which `term` confines the key, if it does. */
function listedKeys(term: Node, key: Reference, block: Block): string | undefined {
  const isKey = (node?: Node): boolean => isSameColumn(key, referenceOf(node, block));
  const typed = (node: Node, suffix = ''): string => writeTyped(node, key.column.type + suffix);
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

interface KeyLoop {
  readonly keys: readonly Reference[];
  /** Each key's value, as the block sees it once it has this FROM. */
  readonly values: readonly string[];
  /** A FROM in which `alias` has the first `limit` rows of each key, with the outputs and the order of `select`. */
  from(select: SelectStmt, limit: number, alias: string): Node[] | undefined;
}

function loopOver(expressions: readonly (Node | undefined)[], block: Block): KeyLoop | undefined {
  const keys = expressions.map((node) => referenceOf(node, block));
  if (keys.length === 0 || !keys.every((key) => key !== undefined)) return undefined;
  if (keys.some(({ source }) => source.isNullable || !block.sources.includes(source))) return undefined;
  const [each, names] = [freshName('each_key', block), keys.map((_, i) => freshName(`key_${i + 1}`, block))];
  const { fromClause, whereClause: where } = block.select;
  const lists = keys.map((key) => termsOf(where).find((term) => listedKeys(term, key, block)));
  const listed = lists.map((list, i) => list && `(${listedKeys(list, keys[i], block)}) list_${i + 1}`);
  const isListed = !listed.includes(undefined);
  const found = isListed ? `(SELECT DISTINCT * FROM ${listed.join(', ')})` : allKeys(keys, names);
  if (!found) return undefined;
  const matches = keys.map(({ source, column }, i) =>
    parseExpression(`${columnSql(source.alias, column.name)} = ${names[i]}`),
  );
  const whereClause = allOf([...termsOf(where).filter((term) => !(isListed && lists.includes(term))), ...matches]);
  return {
    keys,
    values: names.map((name) => `${each}.${name}`),
    from({ targetList, sortClause }, limit, alias) {
      const first = `${writeSelect({ targetList, fromClause, whereClause, sortClause })} LIMIT ${limit}`;
      return parseSelect(`SELECT FROM ${found} ${each} (${names}), LATERAL (${first}) ${quoteName(alias)}`).fromClause;
    },
  };
}

const TITLE = 'Fetch the first rows of each key, with LATERAL and LIMIT';

export const distinctOnAsLateral: Rule = {
  title: TITLE,
  cause: 'DISTINCT ON reads all the rows of each key to keep one',
  edits(block) {
    const { select } = block;
    const loop = keepsRows(select) && loopOver(select.distinctClause?.map((on) => sortedBy(on, select)) ?? [], block);
    if (!loop) return [];
    return [
      () => {
        const row = freshName('first_row', block);
        // ORDER BY begins with the keys, in any order, and after them there is nothing left to order.
        const order = findAll(sortKeysOf(select), 'SortBy').flatMap(({ SortBy }) => {
          const value = loop.values[loop.keys.findIndex((key) => isSameColumn(key, referenceOf(SortBy.node, block)))];
          return value ? { SortBy: { ...SortBy, node: parseExpression(value) } } : [];
        });
        Object.assign(select, {
          targetList: parseSelect(`SELECT ${row}.*`).targetList,
          fromClause: loop.from(select, 1, row),
          sortClause: order.length > 0 ? order : undefined,
          distinctClause: undefined,
          whereClause: undefined,
        });
      },
    ];
  },
};

/** Leaves the block as it is, but gives it only the first rows of each key of its one table. */
function narrowed(block: Block, keys: readonly Node[] | undefined, sortClause: Node[], limit: number): (() => void)[] {
  const loop = block.sources.length === 1 && !block.select.lockingClause && loopOver(keys ?? [], block);
  if (!loop) return [];
  return [
    () => {
      if (!expandStar(block)) return;
      const { targetList } = parseSelect('SELECT *');
      block.select.fromClause = loop.from({ targetList, sortClause }, limit, block.sources[0].alias);
      block.setWhere(undefined);
    },
  ];
}

/** The largest value of the subquery's output `name` that the block around it accepts. */
function mostAccepted(name: string, reader: Block): number | undefined {
  const bounds = termsOf(reader.select.whereClause)
    .flatMap(comparisonsIn)
    .flatMap(([key, operator, value]) => {
      const isNumbering = 'ColumnRef' in key && namesOf(key.ColumnRef.fields).at(-1) === name;
      return isNumbering && ['=', '<', '<='].includes(operator) ? (integerOf(value) ?? []) : [];
    });
  return reader.sources.length === 1 && bounds.length > 0 ? Math.min(...bounds) : undefined;
}

export const rowNumberAsLateral: Rule = {
  title: TITLE,
  cause: 'row_number() numbers all the rows of each key to keep the first few',
  edits(block, statement, all) {
    const { select } = block;
    const numbering = findAll(select.targetList, 'ResTarget', false).find(({ ResTarget: { val } }) => {
      return val && 'FuncCall' in val && builtinName(val.FuncCall.funcname) === 'row_number';
    });
    const { name, val } = numbering?.ResTarget ?? {};
    const { partitionClause, orderClause } = findAll(val, 'FuncCall')[0]?.FuncCall.over ?? {};
    const others = { ...select, targetList: select.targetList?.filter((target) => target !== numbering) };
    if (!orderClause || !keepsRows(others) || select.limitCount || select.limitOffset || select.distinctClause)
      return [];
    const limits = blocksReading(block, statement, all).map((reader) => mostAccepted(name ?? 'row_number', reader));
    // In a window's ORDER BY a number is a constant, and in a query's it is an output.
    const isPositional = findAll(orderClause, 'SortBy', false).some(
      ({ SortBy }) => integerOf(SortBy.node) !== undefined,
    );
    if (limits.length !== 1 || !limits[0] || limits[0] < 0 || isPositional) return [];
    return narrowed(block, partitionClause, orderClause, limits[0]);
  },
};

export const groupedExtremeAsLateral: Rule = {
  title: TITLE,
  cause: 'With GROUP BY, min and max read all the rows of each key, and not one end of an index',
  edits(block) {
    const { select } = block;
    const calls = findAll([select.targetList, select.havingClause, select.sortClause], 'FuncCall', false);
    const [{ funcname, args: [argument] = [], over, agg_filter } = {}] = calls.map(({ FuncCall }) => FuncCall);
    const order = { min: 'ASC', max: 'DESC' }[builtinName(funcname)];
    if (calls.length !== 1 || !order || over || agg_filter || !referenceOf(argument, block)?.column.notNull) return [];
    const keys = select.groupClause?.map((key) => outputsOf(select)[(integerOf(key) ?? 0) - 1] ?? key);
    return narrowed(
      block,
      keys,
      parseSelect(`SELECT ORDER BY ${writeExpression(argument)} ${order}`).sortClause ?? [],
      1,
    );
  },
};
