/** Rewrites that change how tables and CTEs meet. */
import type { Node, SelectStmt } from 'libpg-query';
import { namesOf } from '../../query/sql/syntax.js';
import { uniqueKeys } from '../server/catalog.js';
import type { Block, Source } from '../sql/blocks.js';
import { conditionsOf, hasOneRow, isStar, keepsRows, referenceOf, sortKeysOf, sourcesRead } from '../sql/blocks.js';
import type { Comparison } from '../sql/tree.js';
import {
  allOf,
  columnSql,
  comparisonsIn,
  findAll,
  outputsOf,
  parseExpression,
  sidesOfRow,
  subqueryTest,
  targetsOf,
  termsOf,
  writeExpression,
  writeSelect,
} from '../sql/tree.js';
import type { Rule } from './rule.js';
import { putCondition } from './rule.js';

/** The equalities that USING stands for, between two tables. */
function usingConditions({ joins, sources }: Block): Node[] {
  if (joins.some(({ jointype }) => jointype !== 'JOIN_INNER')) return [];
  return joins.flatMap(({ usingClause, larg, rarg }) =>
    namesOf(usingClause).flatMap((name = '') => {
      const sides = [larg, rarg].flatMap((item) => sources.find((source) => source.item === item) ?? []);
      return sides.length === 2 ? parseExpression(sides.map(({ alias }) => columnSql(alias, name)).join(' = ')) : [];
    }),
  );
}

function isPartitionKey(node: Node, block: Block): boolean {
  const key = referenceOf(node, block);
  return !!key && block.sources.includes(key.source) && key.table.partitionKey.includes(key.column.name);
}

/** Conditions on the key that follow from comparing it with any of the values that `select` finds. */
function boundsOn(key: Node, operator: string, select: (wrap: (value: string) => string) => string): string[] {
  const bound = (sign: string, extreme: string): string =>
    `${writeExpression(key)} ${sign} (${select((value) => `${extreme}(${value})`)})`;
  if (operator === '=') return [bound('>=', 'min'), bound('<=', 'max')];
  return [bound(operator, operator.startsWith('>') ? 'min' : 'max')];
}

function impliedByJoin([key, operator, value]: Comparison, block: Block, conditions: readonly Node[]): string[] {
  const [source, ...more] = sourcesRead(value, block) ?? [];
  const isOther = source?.table && block.sources.includes(source) && source !== referenceOf(key, block)?.source;
  if (!isPartitionKey(key, block) || !isOther || more.length > 0) return [];
  const own = conditions.filter((term) => sourcesRead(term, block)?.every((read: Source) => read === source));
  if (own.length === 0) return [];
  const found: SelectStmt = { fromClause: [source.item], whereClause: allOf(own) };
  const select = (wrap: (sql: string) => string): string =>
    writeSelect({ ...found, targetList: targetsOf([parseExpression(wrap(writeExpression(value)))]) });
  if (!hasOneRow({ ...block, select: found, sources: [source], joins: [], outer: block })) {
    return boundsOn(key, operator, select);
  }
  return [`${writeExpression(key)} ${operator} (${select((sql) => sql)})`];
}

function impliedBySubquery(term: Node, block: Block): string[] {
  const test = subqueryTest(term, 'ANY_SUBLINK', '=');
  if (!test || !isPartitionKey(test.tested, block)) return [];
  return boundsOn(
    test.tested,
    '=',
    (wrap) => `SELECT ${wrap('value')} FROM (${writeSelect(test.select)}) list (value)`,
  );
}

export const partitionKeyFirst: Rule = {
  title: 'Look the partition key up first, in a subquery',
  cause: 'The partition key comes from a join, which cannot prune partitions, so all of them are read',
  edits(block) {
    const conditions = [...conditionsOf(block), ...usingConditions(block)];
    const implied = conditions.flatMap((term) => [
      ...comparisonsIn(term).flatMap((comparison) => impliedByJoin(comparison, block, conditions)),
      ...impliedBySubquery(term, block),
    ]);
    return implied.length > 0 ? [() => putCondition(block, implied.join(' AND '))] : [];
  },
};

export const switchMaterialization: Rule = {
  title: 'Change whether the CTE is materialized',
  edits: (block, statement) =>
    findAll(block.select.withClause, 'CommonTableExpr', false).flatMap(({ CommonTableExpr: cte }) => {
      const uses = findAll(statement, 'RangeVar').filter(({ RangeVar }) => RangeVar.relname === cte.ctename).length;
      const isMaterialized =
        cte.ctematerialized === 'CTEMaterializeAlways' || (cte.ctematerialized !== 'CTEMaterializeNever' && uses > 1);
      return () =>
        Object.assign(cte, { ctematerialized: isMaterialized ? 'CTEMaterializeNever' : 'CTEMaterializeAlways' });
    }),
};

/** The block that picks the rows for `select`: itself, or a CTE that only it reads, and reads whole. */
function pickerOf(select: SelectStmt, write: Block, statement: Node): Block | undefined {
  const own = write.inner.find((inner) => inner.select === select);
  if (own?.sources.length !== 1) return undefined;
  const [{ item, table }] = own.sources;
  if (table) return own;
  if (!('RangeVar' in item) || select.whereClause || select.sortClause || select.groupClause) return undefined;
  const { relname } = item.RangeVar;
  const uses = findAll(statement, 'RangeVar').filter(({ RangeVar }) => RangeVar.relname === relname);
  const ctes = findAll(statement, 'CommonTableExpr').filter((node) => node.CommonTableExpr.ctename === relname);
  if (uses.length > 1 || ctes.length !== 1 || ctes[0].CommonTableExpr.aliascolnames) return undefined;
  const [query] = findAll(ctes[0], 'SelectStmt');
  return write.inner.find((inner) => inner.select === query.SelectStmt);
}

export const writeByCtid: Rule = {
  title: 'Find the chosen rows again by ctid',
  note: 'A row that another session changes meanwhile has a new ctid, and is left for the next batch.',
  edits(block, statement) {
    const [target] = block.sources;
    const { table } = target ?? {};
    if (!block.isWrite || table?.kind !== 'r' || table.hasChildren) return [];
    return termsOf(block.select.whereClause).flatMap((term) => {
      const test = subqueryTest(term, 'ANY_SUBLINK', '=');
      const picker = test && pickerOf(test.select, block, statement);
      if (!test || !picker || picker.sources.length !== 1 || picker.sources[0].table?.oid !== table.oid) return [];
      const columns = sidesOfRow(test.tested).map((side) => referenceOf(side, block));
      const names = columns.map((one) => (one?.source === target && one.column.notNull ? one.column.name : undefined));
      const nameOf = (node: Node): string | undefined =>
        'ColumnRef' in node ? namesOf(node.ColumnRef.fields).at(-1) : undefined;
      const hasNames = (select: SelectStmt): boolean =>
        JSON.stringify(outputsOf(select).map(nameOf)) === JSON.stringify(names) &&
        findAll(select.targetList, 'ResTarget').every(({ ResTarget }) => !ResTarget.name);
      const isKey =
        !names.includes(undefined) && uniqueKeys(table).some((key) => key.every((name) => names.includes(name)));
      const isPassedOn =
        hasNames(test.select) || (picker.select !== test.select && outputsOf(test.select).every(isStar));
      const sortClause = sortKeysOf(picker.select);
      if (!isKey || !hasNames(picker.select) || !isPassedOn || !keepsRows(picker.select) || !sortClause) return [];
      return () => {
        if (sortClause.length > 0) picker.select.sortClause = sortClause;
        picker.select.targetList = test.select.targetList = targetsOf([parseExpression('ctid')]);
        putCondition(block, `${columnSql(target.alias, 'ctid')} = ANY (ARRAY(${writeSelect(test.select)}))`, term);
      };
    });
  },
};
