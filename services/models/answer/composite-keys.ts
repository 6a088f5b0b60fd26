/**
 * Joins on several columns. The columns of a composite key are seldom independent, so the product of their
 * selectivities is far too small, often one row for thousands.
 */
import type { Query, TableSet } from '../../query/query.js';
import type { JoinClass } from './equalities.js';
import { linkSelectivity } from './equalities.js';
import type { FittedTable } from './fit.js';

/** Two tables that are joined on more than one column. */
export interface CompositeJoin {
  readonly tables: TableSet;
  /** What raises the product of the columns' selectivities to the floor. */
  readonly factor: number;
  /** The estimator judges every one of the equalities. */
  readonly isJudged: boolean;
}

/** The least selectivity of a join on several columns: a key has no more values than its table has rows. */
export function compositeKeyFloor(tables: readonly FittedTable[], a: number, b: number): number {
  const rowsOf = ({ table, growth }: FittedTable): number => table.rows * growth;
  return 1 / Math.max(rowsOf(tables[a]), rowsOf(tables[b]), 1);
}

export function findCompositeJoins(
  query: Query,
  tables: readonly FittedTable[],
  classes: readonly JoinClass[],
): CompositeJoin[] {
  const pairs = new Map<TableSet, { floor: number; selectivities: number[]; isJudged: boolean }>();
  for (const { members, groups } of classes) {
    for (const a of members) {
      for (const b of members.filter(({ table }) => table > a.table)) {
        const set = (1 << a.table) | (1 << b.table);
        const floor = compositeKeyFloor(tables, a.table, b.table);
        const pair = pairs.get(set) ?? { floor, selectivities: [], isJudged: true };
        pair.selectivities.push(linkSelectivity(query, tables, [[a], [b]], set));
        pair.isJudged &&= groups.some((group) => group.includes(a) && group.includes(b));
        pairs.set(set, pair);
      }
    }
  }
  return [...pairs].flatMap(([set, { floor, selectivities, isJudged }]) => {
    const factor = Math.min(floor, ...selectivities) / selectivities.reduce((product, next) => product * next);
    return factor > 1 ? [{ tables: set, factor, isJudged }] : [];
  });
}
