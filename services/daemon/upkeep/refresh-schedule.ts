/** How long the refresher rests between two looks at a database. */

/** A check is one look at the catalog, so a database that is back is noticed soon. */
const LONGEST_CHECK_RETRY_SECONDS = 30;
/** A training that fails may have read whole tables first. */
const LONGEST_REFRESH_RETRY_SECONDS = 900;
/** Work may run this far ahead of the allowed load, so that only steady change has to wait. */
const BURST_SECONDS = 300;

export interface Pace {
  /** Seconds between checks. */
  readonly refreshInterval: number;
  /** The most that refreshing may use on average, in percent of one core. */
  readonly refreshLoad: number;
}

/** A token bucket for one database. Times are in seconds. */
export class LoadBudget {
  readonly #pace: Pace;
  /** When the allowed load will have covered all the work so far. */
  #coveredAt = 0;

  constructor(pace: Pace) {
    this.#pace = pace;
  }

  /** Records `work` of CPU and server time, begun at `start`. */
  spend(work: number, start: number): void {
    this.#coveredAt = Math.max(this.#coveredAt, start) + (work * 100) / this.#pace.refreshLoad;
  }

  restAt(now: number): number {
    return Math.max(this.#pace.refreshInterval, this.#coveredAt - BURST_SECONDS - now);
  }
}

/** Doubles with each failure in a row. */
export function restAfterFailure(pace: Pace, job: 'check' | 'refresh', failures: number): number {
  const longest = job === 'check' ? LONGEST_CHECK_RETRY_SECONDS : LONGEST_REFRESH_RETRY_SECONDS;
  return Math.max(pace.refreshInterval, Math.min(longest, pace.refreshInterval * 2 ** (failures - 1)));
}
