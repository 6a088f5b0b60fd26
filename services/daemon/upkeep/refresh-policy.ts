/**
 * Whether a change is worth a refresh now. Waiting costs only gain, since a stale table's counts give way to
 * PostgreSQL's. Under steady writes a refresh is soon stale again, so that is paid for out of the time saved.
 */
import type { StaleTable } from '../../trainer/changes.js';
import type { Pace } from './refresh-schedule.js';

/**
 * Steady writes may cost these shares of --refresh-load, once for checks and once for refreshes, plus a share of the
 * time saved. At the default load that is 0.5% of a core and 3% of the savings, which leaves room below the
 * larger of 1% and 10%.
 */
const STEADY_SHARE_OF_LOAD = 0.025;
const SHARE_OF_SAVINGS = 0.03;
/** Old savings must not pay for a long run of refreshes today. */
const MOST_CREDIT_SECONDS = 60;
/** What a refresh is expected to take until one has been timed: little more than starting the trainer. */
const FIRST_REFRESH_SECONDS = 2;
/** However slow the checks, a new table is noticed within this time. */
const LONGEST_CHECK_PAUSE_SECONDS = 60;

/** A table is stale at 5%, so one with fewer changed rows than this is small, and seldom decides a plan. */
const FEW_ROWS = 100;
/** For a change of few rows, or of a table that the planner does not ask about. */
const LONG_WAIT_SECONDS = 1800;
/**
 * A new join has most of the model built again, and an application's joins turn up one by one. If training takes more
 * CPU time than this, they are gathered for the long wait, unless the allowance pays sooner.
 */
const QUICK_TRAINING_SECONDS = 5;
/** A rise by this share of a table between two checks is a load or a mass update, not everyday traffic. */
const BULK_SHARE = 0.15;

/** How many refreshes an hour one cause may start ahead of the allowance. A job that repeats is steady change too. */
const PROMPT_REFRESHES = { askedTable: 6, otherTable: 1, joins: 2 };
const HOUR_SECONDS = 3600;

/** What one check has found. */
export interface Findings {
  /** A table was added, dropped or altered, or there is no model. */
  readonly isStructural: boolean;
  readonly stale: readonly StaleTable[];
  /** The planner keeps asking about a join that the model lacks. */
  readonly lacksJoin: boolean;
  /** Whether the planner has asked about the table with this OID. */
  isAsked(oid: number): boolean;
}

export interface Decision {
  readonly refresh: boolean;
  /** The stale tables, by OID, that the refresh should not read. */
  readonly postponed: readonly number[];
  /** Something that the planner needs is missing from the model. */
  readonly isBehind: boolean;
}

interface History {
  readonly staleSince: number;
  readonly last: StaleTable;
  readonly hadBulkChange: boolean;
  /** No write came between the last two checks. */
  readonly isSettled: boolean;
}

/** For one database. Times are in seconds. */
export class RefreshPolicy {
  readonly #pace: Pace;
  #tables = new Map<number, History>();
  #promptRefreshes: { readonly cause: number | 'joins'; readonly at: number }[] = [];
  /** Seconds of work that may still be spent, or if negative, a debt. */
  #credit = 0;
  #expectedWork = FIRST_REFRESH_SECONDS;
  #longestTraining = 0;
  #lacksJoinSince?: number;
  #last?: { readonly at: number; readonly saved?: number };

  constructor(pace: Pace) {
    this.#pace = pace;
  }

  get #steadyLoad(): number {
    return (STEADY_SHARE_OF_LOAD * this.#pace.refreshLoad) / 100;
  }

  /** `saved` is the running total of the time that mode auto has saved in this database, once that is known. */
  #earn(now: number, saved?: number): void {
    const last = this.#last ?? { at: now, saved };
    const newlySaved = saved === undefined ? 0 : Math.max(0, saved - (last.saved ?? saved));
    // An idle night earns only one refresh.
    const byTime = Math.min(this.#expectedWork, this.#credit + (now - last.at) * this.#steadyLoad);
    this.#credit = Math.max(this.#credit, byTime);
    this.#credit = Math.min(MOST_CREDIT_SECONDS, this.#credit + SHARE_OF_SAVINGS * newlySaved);
    this.#last = { at: now, saved };
  }

  #follow(stale: readonly StaleTable[], now: number): History[] {
    const historyOf = (table: StaleTable): History => {
      const before = this.#tables.get(table.oid);
      return {
        staleSince: before?.staleSince ?? now,
        last: table,
        hadBulkChange: before?.hadBulkChange || table.share - (before?.last.share ?? 0) >= BULK_SHARE,
        isSettled: before?.last.writes === table.writes && before.last.share === table.share,
      };
    };
    this.#tables = new Map(stale.map((table) => [table.oid, historyOf(table)]));
    return [...this.#tables.values()];
  }

  #hasPromptRefreshLeft(cause: number | 'joins', most: number): boolean {
    return this.#promptRefreshes.filter((each) => each.cause === cause).length < most;
  }

  #isJoinDue(lacksJoin: boolean, now: number): boolean {
    this.#lacksJoinSince = lacksJoin ? (this.#lacksJoinSince ?? now) : undefined;
    if (this.#lacksJoinSince === undefined) return false;
    return now - this.#lacksJoinSince >= LONG_WAIT_SECONDS || this.#credit >= this.#longestTraining;
  }

  decide({ isStructural, stale, lacksJoin, isAsked }: Findings, now: number, saved?: number): Decision {
    this.#earn(now, saved);
    const isQuick = this.#longestTraining <= QUICK_TRAINING_SECONDS;
    const wantsJoin = this.#isJoinDue(lacksJoin, now) || (lacksJoin && isQuick);
    this.#promptRefreshes = this.#promptRefreshes.filter(({ at }) => now - at < HOUR_SECONDS);
    const tables = this.#follow(stale, now);
    const large = tables.filter(({ last }) => last.rows >= FEW_ROWS);
    const needed = large.filter(({ last }) => isAsked(last.oid));
    const overdue = tables.filter(({ staleSince }) => now - staleSince >= LONG_WAIT_SECONDS);
    const finishedLoads = large.filter(({ last: { oid }, hadBulkChange, isSettled }) => {
      const most = isAsked(oid) ? PROMPT_REFRESHES.askedTable : PROMPT_REFRESHES.otherTable;
      return hadBulkChange && isSettled && this.#hasPromptRefreshLeft(oid, most);
    });
    const causes: (number | 'joins')[] = finishedLoads.map(({ last }) => last.oid);
    if (lacksJoin && isQuick && this.#hasPromptRefreshLeft('joins', PROMPT_REFRESHES.joins)) causes.push('joins');
    this.#promptRefreshes.push(...causes.map((cause) => ({ cause, at: now })));

    const isBehind = isStructural || lacksJoin || needed.length > 0;
    // A refresh that will last may be paid for afterwards. One in the midst of writes must be earned first.
    const willLast = wantsJoin || needed.some(({ isSettled }) => isSettled);
    const isAffordable = this.#credit >= (willLast ? 0 : this.#expectedWork);
    const isWanted = wantsJoin || needed.length > 0 || overdue.length > 0;
    const refresh = isStructural || causes.length > 0 || (isAffordable && isWanted);
    const wanted = new Set([...needed, ...overdue, ...finishedLoads]);
    // A table with few changed rows is small, and is read along with the others.
    return { refresh, isBehind, postponed: large.filter((each) => !wanted.has(each)).map(({ last }) => last.oid) };
  }

  /** After any training, the first one too. */
  noteTraining(cpuSeconds: number): void {
    this.#longestTraining = Math.max(this.#longestTraining, cpuSeconds);
  }

  /** After a refresh that took `work` and left out the tables `postponed`. */
  spend(work: number, postponed: readonly number[]): void {
    this.#credit -= work;
    this.#expectedWork = Math.min(work, MOST_CREDIT_SECONDS);
    this.#tables = new Map([...this.#tables].filter(([oid]) => postponed.includes(oid)));
  }

  /** While tables are being written and must wait anyway, checks that take `checkSeconds` are spaced out. */
  pauseAfterCheck(checkSeconds: number): number {
    const tables = [...this.#tables.values()];
    // The next check tells whether the writes to such a table have ended.
    const isNewlyStale = ({ last, staleSince }: History): boolean =>
      last.rows >= FEW_ROWS && staleSince === this.#last?.at;
    if (tables.length === 0 || tables.some(isNewlyStale)) return 0;
    return Math.min(LONGEST_CHECK_PAUSE_SECONDS, checkSeconds / this.#steadyLoad);
  }
}
