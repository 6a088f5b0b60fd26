import type { Block } from './block.js';
import { equivalenceClasses } from './block.js';
import type { ColumnRef, Query, SpecialJoin, TableSet } from './query.js';
import { lowestTable } from './query.js';

/** Enough for every sub-plan of 11 tables, which is where PostgreSQL's exhaustive search ends. */
export const MAX_SUBPLANS = 2048;

export interface Subplans {
  /** Smaller sets first. */
  readonly sets: TableSet[];
  /** False when the limit cut off the larger joins. */
  readonly complete: boolean;
}

/** For each table, the tables that share a group with it. */
export function neighboursOf(tableCount: number, groups: readonly TableSet[]): TableSet[] {
  const neighbours: TableSet[] = new Array(tableCount).fill(0);
  for (const group of groups) {
    for (let rest = group; rest; rest &= rest - 1) neighbours[lowestTable(rest)] |= group;
  }
  return neighbours;
}

export function tablesOfClass(members: readonly ColumnRef[]): TableSet {
  let set = 0;
  for (const member of members) set |= 1 << member.table;
  return set;
}

/** The part of `set` that is connected to its lowest table. */
export function firstComponent(set: TableSet, neighbours: readonly TableSet[]): TableSet {
  let reached = set & -set;
  for (let open = reached; open; ) {
    const fresh = neighbours[lowestTable(open)] & set & ~reached;
    reached |= fresh;
    open = (open & (open - 1)) | fresh;
  }
  return reached;
}

/** Connected sets, a whole size at a time, for as long as they fit in `limit`. */
function connectedSets(neighbours: readonly TableSet[], limit: number): Subplans {
  let level = neighbours.map((_, table) => 1 << table);
  const sets = [...level];
  while (level.length > 0) {
    const next = new Set<TableSet>();
    for (const set of level) {
      let reach = 0;
      for (let rest = set; rest; rest &= rest - 1) reach |= neighbours[lowestTable(rest)];
      for (reach &= ~set; reach; reach &= reach - 1) next.add(set | (reach & -reach));
      if (sets.length + next.size > limit) return { sets, complete: false };
    }
    level = [...next];
    for (const set of level) sets.push(set);
  }
  return { sets, complete: true };
}

/** Whether the special join is carried out inside `set`. */
export function isFormedIn(join: SpecialJoin, set: TableSet): boolean {
  return (set & join.right) !== 0 && (set & ~join.right) !== 0 && (join.kind !== 'full' || (set & join.left) !== 0);
}

function respects(join: SpecialJoin, set: TableSet): boolean {
  const sides = join.left | join.right;
  const isInside = (side: TableSet): boolean => (set & side) === 0 || (set & ~side) === 0;
  return (set & sides) === sides || (isInside(join.right) && (join.kind !== 'full' || isInside(join.left)));
}

/** The sets of tables that a plan may join without a cross product and without breaking a special join. */
export function subplansOf(query: Query, limit = MAX_SUBPLANS): Subplans {
  const specialJoins = query.specialJoins ?? [];
  const groups = [
    ...equivalenceClasses(query.joins.filter((join) => join.on === undefined)).map(tablesOfClass),
    ...query.joins.filter((join) => join.on !== undefined).map((join) => tablesOfClass([join.left, join.right])),
    ...(query.conditions ?? []).map((condition) => condition.tables),
  ];
  const { sets, complete } = connectedSets(neighboursOf(query.tables.length, groups), limit);
  return { sets: sets.filter((set) => specialJoins.every((join) => respects(join, set))), complete };
}

export function subplansOfBlock(block: Block, limit = MAX_SUBPLANS): Subplans {
  return connectedSets(neighboursOf(block.tables.length, block.classes.map(tablesOfClass)), limit);
}
