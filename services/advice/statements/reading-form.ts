/** Turns a statement into a SELECT that finds the same rows, and writes and locks none. */
import type { Node, RangeVar, SelectStmt, WithClause } from 'libpg-query';
import { quoteName } from '../../query/schema.js';
import { walk } from '../../query/sql/syntax.js';
import { RowcastError } from '../../support/errors.js';
import type { Catalog } from '../server/catalog.js';
import { findAll, leadingHint, parseExpression, parseOne, replace, targetsOf, writeStatement } from '../sql/tree.js';

export interface ReadingForm {
  readonly sql: string;
  /** The statement itself writes or locks rows. */
  readonly isReduced: boolean;
}

const WRITES = ['UpdateStmt', 'DeleteStmt', 'InsertStmt', 'MergeStmt'];

function writesOrLocks(tree: unknown): boolean {
  let found = false;
  walk(tree, (node) => {
    found ||= [...WRITES, 'lockingClause', 'intoClause'].some((tag) => tag in node);
    return !found;
  });
  return found;
}

interface Write {
  readonly relation?: RangeVar;
  readonly whereClause?: Node;
  readonly returningList?: Node[];
  readonly withClause?: WithClause;
}

function selectFor(node: Node, isTop: boolean, catalog: Catalog): SelectStmt | undefined {
  const finding = (
    { relation = {}, whereClause, returningList = [], withClause }: Write,
    fromClause: Node[],
  ): SelectStmt => {
    // A write visits each row in the table, and ctid keeps the SELECT from an index-only scan.
    const isView = catalog.find(relation.relname ?? '', relation.schemaname)?.kind === 'v';
    const row = parseExpression(
      `${quoteName(relation.alias?.aliasname ?? relation.relname ?? '')}.${isView ? '*' : 'ctid'}`,
    );
    const targetList = [...returningList, ...(isTop || returningList.length === 0 ? targetsOf([row]) : [])];
    return { targetList, fromClause, whereClause, withClause };
  };
  if ('UpdateStmt' in node) {
    const { relation = {}, fromClause = [], targetList } = node.UpdateStmt;
    const select = finding(node.UpdateStmt, [{ RangeVar: relation }, ...fromClause]);
    // Of the new values only the subqueries take planning. The rest may be a default or a volatile function.
    const single = targetList?.filter((target) => findAll(target, 'MultiAssignRef').length === 0);
    if (isTop) select.targetList?.push(...targetsOf(findAll(single, 'SubLink', false)));
    return select;
  }
  if ('DeleteStmt' in node) {
    const { relation = {}, usingClause = [] } = node.DeleteStmt;
    return finding(node.DeleteStmt, [{ RangeVar: relation }, ...usingClause]);
  }
  if ('MergeStmt' in node) {
    const { relation = {}, sourceRelation: larg, joinCondition: quals, withClause, mergeWhenClauses } = node.MergeStmt;
    const kinds = findAll(mergeWhenClauses, 'MergeWhenClause', false).map((when) => when.MergeWhenClause.matchKind);
    const [left, right] = (['TARGET', 'SOURCE'] as const).map((side) =>
      kinds.includes(`MERGE_WHEN_NOT_MATCHED_BY_${side}`),
    );
    const jointype = left && right ? 'JOIN_FULL' : left ? 'JOIN_LEFT' : right ? 'JOIN_RIGHT' : 'JOIN_INNER';
    return finding({ relation, withClause }, [{ JoinExpr: { jointype, larg, rarg: { RangeVar: relation }, quals } }]);
  }
  if (!('InsertStmt' in node)) return undefined;
  const { selectStmt: subquery, withClause, returningList } = node.InsertStmt;
  if (!subquery || (returningList && !isTop))
    throw new RowcastError('it reads the rows that it inserts, or reads none');
  const fromClause = [{ RangeSubselect: { subquery, alias: { aliasname: 'inserted' } } }];
  return { targetList: targetsOf([parseExpression('inserted.*')]), fromClause, withClause };
}

/** The statement's tables must have been loaded. */
export function readingForm(sql: string, catalog: Catalog): ReadingForm {
  const tree = parseOne(sql);
  if (!writesOrLocks(tree)) return { sql, isReduced: false };
  walk(tree, (node) => {
    // PostgreSQL never inlines such a CTE, so its reading form must not be inlined either.
    if ('CommonTableExpr' in node && writesOrLocks(node)) node.CommonTableExpr.ctematerialized = 'CTEMaterializeAlways';
    const select = selectFor(node, node === tree, catalog);
    if (select) replace(node, { SelectStmt: { ...select, op: 'SETOP_NONE', limitOption: 'LIMIT_OPTION_DEFAULT' } });
    delete (node as SelectStmt).lockingClause;
    delete (node as SelectStmt).intoClause;
    return true;
  });
  return { sql: leadingHint(sql) + writeStatement(tree), isReduced: true };
}
