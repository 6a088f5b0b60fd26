/** Sorts a query's equalities into those that the estimator judges and those left to PostgreSQL's selectivity. */
import { equivalenceClasses } from '../../query/block.js';
import type { ColumnRef, Filter, Predicate, Query, TableSet } from '../../query/query.js';
import { findColumn } from '../../query/schema.js';
import { tablesOfClass } from '../../query/subplans.js';
import type { Estimator } from '../estimator.js';
import type { FittedTable } from './fit.js';
import { DEFAULT_DISTINCT } from './selectivity.js';

export interface JoinClass {
  /** One column for each table. */
  readonly members: readonly ColumnRef[];
  /** The members, split into sets whose joins the estimator judges. */
  readonly groups: readonly (readonly ColumnRef[])[];
}

export interface Equalities {
  readonly classes: readonly JoinClass[];
  /** For each table, its own filters and those that the equalities imply. */
  readonly filters: readonly (readonly Filter[])[];
}

type Tables = readonly (FittedTable | undefined)[];

function constantOf(filters: readonly Filter[], column: string): Predicate | undefined {
  return filters.find(({ predicate: p }) => p.kind === 'compare' && p.op === '=' && p.column === column)?.predicate;
}

/** The planner has derived these already; a query made from SQL text has not. */
function withImpliedFilters(query: Query): (readonly Filter[])[] {
  const filters = query.tables.map((table) => table.filters);
  if (query.database) return filters;
  const add = (table: number, predicate: Predicate): void => {
    filters[table] = [...filters[table], { predicate }];
  };
  for (const members of equivalenceClasses(query.joins.filter((join) => join.on === undefined))) {
    const constant = members.map(({ table, column }) => constantOf(filters[table], column)).find(Boolean);
    for (const member of members) {
      const { table, column } = member;
      const first = members.find((other) => other.table === table) as ColumnRef;
      if (constant?.kind === 'compare') {
        if (!constantOf(filters[table], column)) add(table, { ...constant, column });
      } else if (first !== member) add(table, { kind: 'columns', left: first.column, op: '=', right: column });
    }
  }
  return filters;
}

function judgedGroups(estimator: Estimator, tables: Tables, members: readonly ColumnRef[]): ColumnRef[][] {
  const judges = (a: ColumnRef, b: ColumnRef): boolean => {
    const [left, right] = [tables[a.table], tables[b.table]];
    if (!left || !right || !findColumn(left.table, a.column) || !findColumn(right.table, b.column)) return false;
    if (left.movedKeys.includes(a.column) || right.movedKeys.includes(b.column)) return false;
    return estimator.judgesJoin(left.index, a.column, right.index, b.column);
  };
  const groups: ColumnRef[][] = [];
  for (const member of members) {
    const group = groups.find(([first]) => judges(first, member));
    if (group) group.push(member);
    else groups.push([member]);
  }
  return groups;
}

export function sortEqualities(estimator: Estimator, query: Query, tables: Tables): Equalities {
  const filters = withImpliedFilters(query);
  const all = equivalenceClasses(query.joins).map((members) =>
    members.filter((member, i) => members.findIndex((other) => other.table === member.table) === i),
  );
  const isPinned = (members: readonly ColumnRef[]): boolean =>
    members.every(({ table, column }) => constantOf(filters[table], column));
  const free = all.filter((members) => !isPinned(members));
  const classes = free.map((members) => ({ members, groups: judgedGroups(estimator, tables, members) }));

  // Columns pinned to one constant are equal already, so their tables just multiply. Such a class
  // matters only as part of a composite key.
  for (const members of all.filter(isPinned)) {
    for (const group of judgedGroups(estimator, tables, members)) {
      const isComposite = free.some((other) => hasSeveral(tablesOfClass(other) & tablesOfClass(group)));
      if (isComposite) classes.push({ members: [], groups: [group] });
    }
  }
  return { classes, filters };
}

export function hasSeveral(set: TableSet): boolean {
  return (set & (set - 1)) !== 0;
}

/** A join's selectivity is one over the larger side's distinct values, which bounds each side's. */
function distinctValues(query: Query, tables: Tables, member: ColumnRef): number {
  const isMember = (ref: ColumnRef): boolean => ref.table === member.table && ref.column === member.column;
  const touching = query.joins.filter((join) => isMember(join.left) || isMember(join.right));
  const selectivity = Math.max(0, ...touching.map((join) => join.selectivity ?? 0));
  if (selectivity > 0) return 1 / selectivity;
  const table = tables[member.table]?.table;
  return (table && findColumn(table, member.column)?.distinct) ?? Math.min(DEFAULT_DISTINCT, table?.rows || 1);
}

/** PostgreSQL's selectivity for making the groups of one class equal to each other, within `set`. */
export function linkSelectivity(query: Query, tables: Tables, groups: JoinClass['groups'], set: TableSet): number {
  const distinct = groups
    .map((group) => group.filter((member) => set & (1 << member.table)))
    .filter((group) => group.length > 0)
    .map((group) => Math.min(...group.map((member) => distinctValues(query, tables, member))));
  return distinct.length < 2 ? 1 : Math.min(...distinct) / distinct.reduce((product, count) => product * count);
}
