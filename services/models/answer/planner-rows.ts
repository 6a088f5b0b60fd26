/** PostgreSQL's own estimate of a join, rebuilt from the rows and selectivities in its request. */
import type { ColumnRef, Query, TableSet } from '../../query/query.js';
import { compositeKeyFloor } from './composite-keys.js';
import type { JoinClass } from './equalities.js';
import { linkSelectivity } from './equalities.js';
import type { FittedTable } from './fit.js';

const isSame = (a: ColumnRef, b: ColumnRef): boolean => a.table === b.table && a.column === b.column;

/** Every table of the query must have its `rows`. All joins are taken as inner joins. */
export class PlannerRows {
  private readonly known = new Map<TableSet, number>();

  constructor(
    private readonly query: Query,
    private readonly tables: readonly FittedTable[],
    private readonly classes: readonly JoinClass[],
  ) {}

  /** Joins the set's last table to the others, as the planner would: by one clause of each class. */
  rows(set: TableSet): number {
    if (set === 0) return 1;
    let rows = this.known.get(set);
    if (rows !== undefined) return rows;
    const last = 31 - Math.clz32(set);
    const rest = set & ~(1 << last);
    const selectivities = new Map<number, number>();
    for (const { members } of this.classes) {
      const own = members.find(({ table }) => table === last);
      const other = own && members.find(({ table }) => rest & (1 << table));
      if (!own || !other) continue;
      const [earlier, next] = [selectivities.get(other.table), this.selectivity(own, other)];
      // The planner takes a foreign key of several columns as a whole, which the request's clauses do not show.
      const least =
        earlier === undefined ? 0 : Math.min(earlier, next, compositeKeyFloor(this.tables, last, other.table));
      selectivities.set(other.table, Math.max(least, (earlier ?? 1) * next));
    }
    rows = this.rows(rest) * (this.query.tables[last].rows ?? 1);
    for (const selectivity of selectivities.values()) rows *= selectivity;
    this.known.set(set, rows);
    return rows;
  }

  private selectivity(a: ColumnRef, b: ColumnRef): number {
    const join = this.query.joins.find(
      ({ left, right }) => (isSame(left, a) && isSame(right, b)) || (isSame(left, b) && isSame(right, a)),
    );
    return join?.selectivity ?? linkSelectivity(this.query, this.tables, [[a], [b]], (1 << a.table) | (1 << b.table));
  }
}
