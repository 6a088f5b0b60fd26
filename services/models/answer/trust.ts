/** How far a count may depart from PostgreSQL's, given the rows that have changed. See docs/internals/trust.md. */
import type { TableSet } from '../../query/query.js';
import { lowestTable } from '../../query/query.js';
import { possiblyAdded } from './changed-rows.js';
import type { JudgedFilters } from './drift.js';
import type { FittedTable } from './fit.js';
import type { PlannerRows } from './planner-rows.js';

/** Wherever the changed rows could have put the truth, the q-error is at most this many times PostgreSQL's. */
const WORST_REGRET = 20;
/** New rows are presumed to follow PostgreSQL's estimate, with this weight on their share. */
const NEW_ROW_WEIGHT = 1.5;
const POWER = 2;

export interface TableEvidence {
  readonly added: number;
  readonly removed: number;
  /** The shares of the filtered rows that are likely to be new, and to be gone. */
  readonly newShare: number;
  readonly goneShare: number;
}

export function evidenceOf({ change }: FittedTable, filters: JudgedFilters): TableEvidence {
  const { newShare = 0, goneShare = 0, isContradicted } = filters;
  const atLeast = isContradicted ? change.rowsNow : 0;
  return {
    added: Math.max(possiblyAdded(change), atLeast),
    removed: Math.max(change.removed, atLeast),
    newShare: Math.min(1, Math.max(newShare, change.added / Math.max(change.rowsNow, 1))),
    goneShare: Math.min(1, Math.max(goneShare, change.removed / Math.max(change.rowsThen, 1))),
  };
}

export class TrustBounds {
  constructor(
    private readonly evidence: readonly TableEvidence[],
    private readonly planner: PlannerRows,
    /** The model's rows for each table alone. */
    private readonly tableRows: readonly number[],
  ) {}

  /** The largest share of the set's rows, or of its tables' rows, that is likely to have changed. */
  changedShare(set: TableSet): number {
    let share = 0;
    for (let rest = set; rest; rest &= rest - 1) {
      const { newShare, goneShare } = this.evidence[lowestTable(rest)];
      share = Math.max(share, newShare, goneShare);
    }
    return share;
  }

  /** Whether the changed rows could move the table's filtered count by a fifth. */
  isDoubtful(table: number): boolean {
    const { added, removed } = this.evidence[table];
    return Math.max(added, removed) > this.tableRows[table] / 5;
  }

  /** Moves `rows`, the model's count for the set, toward PostgreSQL's estimate as far as the changes demand. */
  limit(set: TableSet, rows: number): number {
    const planned = Math.max(1, this.planner.rows(set));
    let [most, least, newShare, goneShare] = [rows, rows, 0, 0];
    const reference = planned;
    for (let rest = set; rest; rest &= rest - 1) {
      const table = lowestTable(rest);
      const evidence = this.evidence[table];
      // Each changed row takes its mean number of partners with it, and at least one.
      const fanOut = Math.max(1, rows / Math.max(1, this.tableRows[table]));
      most += evidence.added * Math.max(fanOut, planned / this.planner.rows(1 << table));
      least -= evidence.removed * fanOut;
      newShare = Math.max(newShare, evidence.newShare);
      goneShare = Math.max(goneShare, evidence.goneShare);
    }

    // The likely case: the changes are spread over the table.
    const likely = Math.min(
      Math.max(rows, reference * Math.min(1, NEW_ROW_WEIGHT * newShare)),
      reference / goneShare ** POWER,
    );
    // The worst case: they all fall on this query, and bring the truth as near to PostgreSQL's estimate as they can.
    const worst = Math.min(Math.max(planned, least), Math.max(1, most));
    const regretFree = worst ** 2 / planned;
    return rows < planned ? Math.max(likely, regretFree / WORST_REGRET) : Math.min(likely, regretFree * WORST_REGRET);
  }
}
