/** One SELECT, or the part of an UPDATE, DELETE or MERGE that finds rows, as a join tree. */
import type { Node, RangeVar, SelectStmt, WithClause } from 'libpg-query';
import type { ColumnExpression } from './expression.js';
import { columnsIn } from './expression.js';
import { bindFrom, scopeOver } from './from.js';
import type { JoinTree } from './join-tree.js';
import { joinsOf, sourcesOf } from './join-tree.js';
import { resolve, resolveOpaque } from './resolve.js';
import type { Output, Relation, Scope } from './scope.js';
import { findRelation, innerScope } from './scope.js';
import { builtinName, namesOf, walk } from './syntax.js';
import { bindClauses } from './where.js';

export interface BoundSelect {
  readonly tree: JoinTree;
  /** Its select list. */
  readonly relation: Relation;
  readonly scope: Scope;
}

/** The SELECT that finds a statement's rows, if it has one. */
export function asSelect(node: Node | undefined): SelectStmt | undefined {
  if (!node) return undefined;
  const target = (relation: RangeVar | undefined): Node => ({ RangeVar: relation ?? {} });
  if ('SelectStmt' in node) return node.SelectStmt;
  if ('UpdateStmt' in node) {
    const { relation, fromClause = [], whereClause, withClause, targetList } = node.UpdateStmt;
    return { fromClause: [target(relation), ...fromClause], whereClause, withClause, targetList };
  }
  if ('DeleteStmt' in node) {
    const { relation, usingClause = [], whereClause, withClause } = node.DeleteStmt;
    return { fromClause: [target(relation), ...usingClause], whereClause, withClause };
  }
  if ('MergeStmt' in node) {
    const { relation, sourceRelation: larg, joinCondition: quals, mergeWhenClauses, withClause } = node.MergeStmt;
    const keeps = (side: string): boolean =>
      mergeWhenClauses?.some((when) => 'MergeWhenClause' in when && when.MergeWhenClause.matchKind?.endsWith(side)) ??
      false;
    const [source, existing] = [keeps('BY_TARGET'), keeps('BY_SOURCE')];
    const jointype = source ? (existing ? 'JOIN_FULL' : 'JOIN_LEFT') : existing ? 'JOIN_RIGHT' : 'JOIN_INNER';
    return { fromClause: [{ JoinExpr: { jointype, larg, rarg: target(relation), quals } }], withClause };
  }
  if ('InsertStmt' in node) {
    const select = asSelect(node.InsertStmt.selectStmt);
    return select && { withClause: node.InsertStmt.withClause, ...select };
  }
  // EXPLAIN, PREPARE, DECLARE, COPY, CREATE TABLE AS and CREATE VIEW wrap a query.
  return asSelect((Object.values(node)[0] as { query?: Node }).query);
}

function readsItself(query: Node | undefined, name: string | undefined): boolean {
  let found = false;
  walk(query, (node) => {
    found ||= 'RangeVar' in node && node.RangeVar.relname === name && !node.RangeVar.schemaname;
    return !found;
  });
  return found;
}

/** Each CTE gets a scope of its own, so that it sees those before it. */
export function scopeWith(clause: WithClause | undefined, outer: Scope): Scope {
  let scope = outer;
  for (const node of clause?.ctes ?? []) {
    if (!('CommonTableExpr' in node)) continue;
    const definition = node.CommonTableExpr;
    const recursive = clause?.recursive === true && readsItself(definition.ctequery, definition.ctename);
    scope = innerScope(scope, { cte: { definition, recursive } });
  }
  return scope;
}

function outputName(value: Node): string {
  if ('ColumnRef' in value) return namesOf(value.ColumnRef.fields).at(-1) ?? '';
  if ('TypeCast' in value) return outputName(value.TypeCast.arg as Node);
  return 'FuncCall' in value ? builtinName(value.FuncCall.funcname) : '';
}

function selectList(targets: readonly Node[], scope: Scope): Relation {
  const parts = targets.flatMap((target): readonly Relation[] => {
    const { name, val } = 'ResTarget' in target ? target.ResTarget : {};
    if (!val) return [];
    const [last, ...qualifier] = 'ColumnRef' in val ? namesOf(val.ColumnRef.fields).reverse() : [''];
    if (last === undefined)
      return qualifier.length === 0 ? scope.visible : [findRelation(scope, qualifier) ?? []].flat();
    const output: Output = { name: name ?? outputName(val), value: () => resolve(val, scope) };
    return [{ outputs: [output], open: [] }];
  });
  return { outputs: parts.flatMap((part) => part.outputs), open: parts.flatMap((part) => part.open) };
}

export function bindSelect(select: SelectStmt, outer: Scope): BoundSelect {
  return outer.context.step(() => {
    const withCtes = scopeWith(select.withClause, outer);
    const items = bindFrom(select.fromClause ?? [], withCtes);
    const scope = scopeOver(items, withCtes);
    const tree = bindClauses(
      { kind: 'inner', sides: items.map((item) => item.tree), clauses: [] },
      select.whereClause,
      scope,
    );
    return { tree, relation: selectList(select.targetList ?? [], scope), scope };
  });
}

/** The columns of enclosing queries that a subquery reads. */
export function outerColumnsOf(select: SelectStmt, outer: Scope): ColumnExpression[] {
  const { tree, scope } = bindSelect(select, innerScope(outer, { lenient: true }));
  const arms = [select.larg, select.rarg].map((arm) => arm && { SelectStmt: arm });
  const rest = resolveOpaque([select.targetList, select.havingClause, select.valuesLists, arms], scope);
  const own = sourcesOf(tree);
  const clauses = [...joinsOf(tree).flatMap((join) => join.clauses), rest];
  return clauses.flatMap(columnsIn).filter((column) => !own.includes(column.source));
}
