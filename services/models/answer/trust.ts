/** How far a count may depart from PostgreSQL's, given the rows that have changed. See docs/internals/trust.md. */
import type { TableSet } from '../../query/query.js';
import { lowestTable } from '../../query/query.js';
import { goneShare, newShare, possiblyAdded } from './changed-rows.js';
import type { JudgedFilters } from './drift.js';
import type { FittedTable } from './fit.js';
import type { PlannerRows } from './planner-rows.js';

/** Wherever the changed rows could have put the truth, the q-error is at most this many times PostgreSQL's. */
const WORST_REGRET = 20;
/** The same for one table's count being too low. That is the costliest mistake, since it buys a nested loop. */
const WORST_SHORTFALL = 2.5;
/** An inserted row's fan-out is taken to lie this far from the model's toward PostgreSQL's, on a log scale. */
const INSERTED_FAN_OUT = 0.3;
/** With this weight on their share, new rows make the estimate PostgreSQL's a little before all rows are new. */
const NEW_ROW_WEIGHT = 1.2;

export interface TableEvidence {
  /** The most rows that can have come, gone, and been updated. */
  readonly added: number;
  readonly removed: number;
  readonly updated: number;
  /** The shares of the filtered rows that are likely to be new, and to be gone. */
  readonly newShare: number;
  readonly goneShare: number;
}

export function evidenceOf({ change }: FittedTable, filters: JudgedFilters): TableEvidence {
  const atLeast = filters.isContradicted ? change.rowsNow : 0;
  return {
    added: Math.max(possiblyAdded(change), atLeast),
    removed: Math.max(change.removed, atLeast),
    updated: Math.max(Math.min(change.added, change.removed), atLeast),
    newShare: Math.max(newShare(change), filters.newShare ?? 0),
    goneShare: Math.max(goneShare(change), filters.goneShare ?? 0),
  };
}

/**
 * The estimate whose q-error equals that of `planned`, PostgreSQL's, when the truth is as near to `planned` as
 * `least` and `most` allow. An estimate within a factor of this has at most that many times PostgreSQL's q-error.
 */
function breakEven(planned: number, least: number, most: number): number {
  return Math.min(Math.max(planned, least), Math.max(1, most)) ** 2 / planned;
}

export class TrustBounds {
  /** For each table, the rows that the model has not seen and that are presumed to pass its filters. */
  private readonly presumedRows: readonly number[];

  constructor(
    private readonly evidence: readonly TableEvidence[],
    private readonly planner: PlannerRows,
    /** The model's rows for each table alone. */
    private readonly tableRows: readonly number[],
  ) {
    this.presumedRows = tableRows.map((rows, table) => {
      const [planned, { added }] = [planner.rows(1 << table), evidence[table]];
      if (added === 0 || !(rows < planned)) return 0;
      // Where the model has seen no row, it has nothing to set against PostgreSQL.
      if (rows < 1) return Math.min(planned, added);
      return Math.max(0, breakEven(planned, rows, rows + added) / WORST_SHORTFALL - rows);
    });
  }

  /** The largest share of the filtered rows that is likely to have changed, among the set's tables. */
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
    let [presumed, gained, lost, floor, gone] = [0, 0, 0, 0, 0];
    for (let rest = set; rest; rest &= rest - 1) {
      const table = lowestTable(rest);
      const { added, removed, updated, newShare, goneShare } = this.evidence[table];
      const [tableRows, plannedFanOut] = [this.tableRows[table], planned / this.planner.rows(1 << table)];
      const meanFanOut = tableRows >= 1 ? rows / tableRows : plannedFanOut;
      // A changed row that is in the result is there at least once. An updated one may have any partners.
      const fanOut = Math.max(1, meanFanOut);
      const insertedFanOut = fanOut * Math.max(1, plannedFanOut / fanOut) ** INSERTED_FAN_OUT;
      presumed = Math.max(presumed, this.presumedRows[table] * meanFanOut);
      gained = Math.max(gained, added * insertedFanOut, updated * plannedFanOut);
      lost = Math.max(lost, removed * fanOut);
      // Updates break correlations sooner than inserts, which tend to follow them.
      const updatedShare = Math.min(newShare, goneShare);
      floor = Math.max(floor, (NEW_ROW_WEIGHT * newShare) ** 3, (NEW_ROW_WEIGHT * updatedShare) ** 2);
      gone = Math.max(gone, goneShare);
    }

    // The likely case: the changes are spread over the tables.
    const raised = Math.max(rows + presumed, Math.min(planned * Math.min(1, floor), rows + gained));
    const likely = Math.min(raised, planned / gone ** 2);
    // The worst case: they all fall on this query, and bring the truth toward PostgreSQL's estimate.
    const even = breakEven(planned, rows - lost, rows + gained);
    return likely < planned ? Math.max(likely, even / WORST_REGRET) : Math.min(likely, even * WORST_REGRET);
  }
}
