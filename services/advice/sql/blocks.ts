/** The query blocks of a statement, and which table each column reference means. */
import type { ColumnRef, JoinExpr, Node, RangeVar, SelectStmt } from 'libpg-query';
import { builtinName, namesOf, walk } from '../../query/sql/syntax.js';
import type { Catalog, Column, Table } from '../server/catalog.js';
import { columnOf, uniqueKeys } from '../server/catalog.js';
import { columnSql, equalSides, findAll, integerOf, outputsOf, parseExpression, targetsOf, termsOf } from './tree.js';

/** An item of a FROM clause. */
export interface Source {
  readonly alias: string;
  readonly item: Node;
  /** Undefined for a subquery, a CTE or a function. */
  readonly table?: Table;
  /** An outer join may fill it with NULLs. */
  readonly isNullable: boolean;
}

export interface Block {
  /** For UPDATE and DELETE, a view of their FROM and WHERE. Change the WHERE through `setWhere`. */
  readonly select: SelectStmt;
  readonly isWrite: boolean;
  readonly sources: readonly Source[];
  readonly joins: readonly JoinExpr[];
  readonly outer?: Block;
  /** The blocks of its subqueries and CTEs, at any depth. */
  inner: readonly Block[];
  setWhere(where: Node | undefined): void;
}

export interface Reference {
  readonly source: Source;
  readonly table: Table;
  readonly column: Column;
}

/** Fetches every table that the statement names, so that `blocksOf` can find them. */
export async function loadTables(tree: Node, catalog: Catalog): Promise<void> {
  const named: RangeVar[] = [];
  walk(tree, (node) => {
    if ('relname' in node) named.push(node as RangeVar);
    return true;
  });
  for (const { relname = '', schemaname } of named) await catalog.load(relname, schemaname);
}

/** Outermost first. */
export function blocksOf(tree: Node, catalog: Catalog): Block[] {
  const cteNames = findAll(tree, 'CommonTableExpr').map((node) => node.CommonTableExpr.ctename);
  const blocks: Block[] = [];

  const tableOf = ({ relname = '', schemaname, alias }: RangeVar): Table | undefined =>
    alias?.colnames || (!schemaname && cteNames.includes(relname)) ? undefined : catalog.find(relname, schemaname);

  function sourcesOf(item: Node, isNullable: boolean, joins: JoinExpr[]): Source[] {
    if ('RangeVar' in item) {
      const { alias, relname = '' } = item.RangeVar;
      return [{ alias: alias?.aliasname ?? relname, item, table: tableOf(item.RangeVar), isNullable }];
    }
    if (!('JoinExpr' in item) || item.JoinExpr.alias) {
      return [{ alias: (Object.values(item)[0] as RangeVar).alias?.aliasname ?? '', item, isNullable }];
    }
    const { jointype, larg, rarg } = item.JoinExpr;
    joins.push(item.JoinExpr);
    return [
      ...sourcesOf(larg as Node, isNullable || jointype === 'JOIN_RIGHT' || jointype === 'JOIN_FULL', joins),
      ...sourcesOf(rarg as Node, isNullable || jointype === 'JOIN_LEFT' || jointype === 'JOIN_FULL', joins),
    ];
  }

  function add(owner: { whereClause?: Node }, select: SelectStmt, outer: Block | undefined): void {
    const joins: JoinExpr[] = [];
    const sources = (select.fromClause ?? []).flatMap((item) => sourcesOf(item, false, joins));
    const setWhere = (where: Node | undefined): void => {
      owner.whereClause = select.whereClause = where;
    };
    const block: Block = { select, isWrite: owner !== select, sources, joins, outer, inner: [], setWhere };
    if (!select.larg) blocks.push(block);
    const firstInner = blocks.length;
    const { larg, rarg, withClause, ...rest } = owner as SelectStmt;
    search([withClause, [larg, rarg].map((arm) => arm && { SelectStmt: arm })], outer);
    search(Object.values(rest), block);
    block.inner = blocks.slice(firstInner);
  }

  function search(part: unknown, outer: Block | undefined): void {
    walk(part, (node) => {
      if ('SelectStmt' in node) add(node.SelectStmt, node.SelectStmt, outer);
      else if ('UpdateStmt' in node) {
        const { relation, fromClause = [], whereClause } = node.UpdateStmt;
        add(node.UpdateStmt, { fromClause: [{ RangeVar: relation ?? {} }, ...fromClause], whereClause }, outer);
      } else if ('DeleteStmt' in node) {
        const { relation, usingClause = [], whereClause } = node.DeleteStmt;
        add(node.DeleteStmt, { fromClause: [{ RangeVar: relation ?? {} }, ...usingClause], whereClause }, outer);
      } else return true;
      return false;
    });
  }

  search(tree, undefined);
  return blocks;
}

/** The FROM item that a column comes from, in this block or one around it. Undefined where that is not certain. */
export function sourceOf(reference: ColumnRef, block: Block | undefined): Source | undefined {
  if (!block) return undefined;
  const [name, alias] = namesOf(reference.fields).reverse();
  if (alias !== undefined)
    return block.sources.find((source) => source.alias === alias) ?? sourceOf(reference, block.outer);
  const holders = block.sources.filter(({ table }) => table && name && columnOf(table, name));
  const isMerged = block.joins.some((join) => join.isNatural || namesOf(join.usingClause).includes(name));
  if (holders.length > 0) return isMerged ? undefined : holders[0];
  return block.sources.every(({ table }) => table) ? sourceOf(reference, block.outer) : undefined;
}

/** The table's column that `node` is, if it is just that. */
export function referenceOf(node: Node | undefined, block: Block): Reference | undefined {
  if (!node || !('ColumnRef' in node)) return undefined;
  const source = sourceOf(node.ColumnRef, block);
  const column = source?.table && columnOf(source.table, namesOf(node.ColumnRef.fields).at(-1) ?? '');
  return source?.table && column && { source, table: source.table, column };
}

/** The FROM items that an expression reads. Undefined if that is not certain, as where it holds a subquery. */
export function sourcesRead(node: Node, block: Block): Source[] | undefined {
  if (findAll(node, 'SubLink').length > 0) return undefined;
  const sources = findAll(node, 'ColumnRef').map(({ ColumnRef }) => sourceOf(ColumnRef, block));
  return sources.every((source) => source !== undefined) ? [...new Set(sources)] : undefined;
}

/** The conditions that every row of the block meets: those of WHERE, and of ON if all joins are inner. */
export function conditionsOf({ select, joins }: Block): Node[] {
  const isInner = joins.every(({ jointype }) => jointype === 'JOIN_INNER');
  return [select.whereClause, ...(isInner ? joins.map(({ quals }) => quals) : [])].flatMap((part) => termsOf(part));
}

export function isStar(node: Node): boolean {
  return 'ColumnRef' in node && namesOf(node.ColumnRef.fields).at(-1) === undefined;
}

/** Spells a bare `*` as `a.*, b.*`, so that FROM may be added to or reordered. False if that cannot be done. */
export function expandStar({ select, sources, joins, isWrite }: Block): boolean {
  const isBare = (node?: Node): boolean =>
    !!node && 'ColumnRef' in node && node.ColumnRef.fields?.length === 1 && isStar(node);
  if (isWrite) return false;
  if (!outputsOf(select).some(isBare)) return true;
  if (joins.some((join) => join.usingClause || join.isNatural) || sources.some(({ alias }) => !alias)) return false;
  const stars = sources.map(({ alias }) => parseExpression(columnSql(alias, '').replace(/""$/, '*')));
  select.targetList = select.targetList?.flatMap((target) =>
    'ResTarget' in target && isBare(target.ResTarget.val) ? targetsOf(stars) : [target],
  );
  return true;
}

/** What an item of ORDER BY or DISTINCT ON stands for, where it may be an output's number or name. */
export function sortedBy(node: Node, select: SelectStmt): Node | undefined {
  const [outputs, position] = [outputsOf(select), integerOf(node)];
  if (position !== undefined) return outputs.slice(0, position).some(isStar) ? undefined : outputs[position - 1];
  const [name, ...more] = 'ColumnRef' in node ? namesOf(node.ColumnRef.fields) : [];
  if (name === undefined || more.length > 0) return node;
  const nameOf = (output: Node): string | undefined => {
    if ('TypeCast' in output) return output.TypeCast.arg && nameOf(output.TypeCast.arg);
    return 'ColumnRef' in output ? namesOf(output.ColumnRef.fields).at(-1) : undefined;
  };
  const names = (select.targetList ?? []).map(
    (target, i) => ('ResTarget' in target && target.ResTarget.name) || nameOf(outputs[i]),
  );
  return outputs[names.indexOf(name)] ?? node;
}

const PLAIN_FUNCTION = /^(?:lower|upper|length|abs|round|date_trunc|extract|date_part|concat|substring|now|to_char)$/;

/** Gives one row for each row of its FROM and WHERE. A function that is not known could aggregate, or return a set. */
export function keepsRows(select: SelectStmt): boolean {
  const calls = findAll([select.targetList, select.sortClause], 'FuncCall', false);
  const isPlain = calls.every(({ FuncCall }) => !FuncCall.over && PLAIN_FUNCTION.test(builtinName(FuncCall.funcname)));
  return isPlain && !select.groupClause && !select.havingClause && !select.valuesLists && !select.larg;
}

/** A name that nothing in the block has, for an alias or a column that a rewrite adds. */
export function freshName(stem: string, block: Block): string {
  let root = block;
  while (root.outer) root = root.outer;
  const taken = JSON.stringify([root.select, block.sources.map(({ table }) => table?.columns)]);
  for (let count = 1; ; count++) {
    const name = count === 1 ? stem : `${stem}_${count}`;
    if (!taken.includes(`"${name}"`)) return name;
  }
}

/** The ORDER BY, with expressions in place of the outputs' numbers and names. Undefined if one cannot be told. */
export function sortKeysOf(select: SelectStmt): Node[] | undefined {
  const keys = findAll(select.sortClause, 'SortBy', false).map(({ SortBy }) => {
    return { SortBy: { ...SortBy, node: SortBy.node && sortedBy(SortBy.node, select) } };
  });
  return keys.every(({ SortBy }) => SortBy.node) ? keys : undefined;
}

/** Whether unique keys leave the block's FROM and WHERE at most one row for each row of the blocks around it. */
export function hasOneRow(block: Block): boolean {
  const equalities = conditionsOf(block).flatMap(equalSides);
  let open = [...block.sources];
  const isFixed = (source: Source, name: string): boolean =>
    equalities.some(([left, right]) => {
      const key = referenceOf(left, block);
      const isKey = key?.source === source && key.column.name === name;
      return isKey && !!sourcesRead(right, block)?.every((read) => !open.includes(read));
    });
  for (;;) {
    const next = open.find(
      (one) => one.table && uniqueKeys(one.table).some((key) => key.every((name) => isFixed(one, name))),
    );
    if (!next) return open.length === 0;
    open = open.filter((source) => source !== next);
  }
}

/** The blocks that have this one in their FROM, as a subquery or as a CTE. Empty if one of them renames its columns. */
export function blocksReading({ select }: Block, statement: Node, all: readonly Block[]): Block[] {
  const isThis = (query?: Node): boolean => !!query && 'SelectStmt' in query && query.SelectStmt === select;
  const cte = findAll(statement, 'CommonTableExpr').find((node) =>
    isThis(node.CommonTableExpr.ctequery),
  )?.CommonTableExpr;
  const uses = all
    .flatMap((block) => block.sources.map(({ item }) => ({ block, item })))
    .filter(({ item }) => {
      if ('RangeSubselect' in item) return isThis(item.RangeSubselect.subquery);
      return 'RangeVar' in item && item.RangeVar.relname === cte?.ctename;
    });
  const renames = cte?.aliascolnames || uses.some(({ item }) => (Object.values(item)[0] as RangeVar).alias?.colnames);
  return renames ? [] : uses.map(({ block }) => block);
}
