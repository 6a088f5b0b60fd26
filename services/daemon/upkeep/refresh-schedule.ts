/** How long the refresher rests between two looks at a database. */

/** A check is one look at the catalog, so a database that is back is noticed soon. */
const LONGEST_CHECK_RETRY_SECONDS = 30;
/** A training that fails may have read whole tables first. */
const LONGEST_REFRESH_RETRY_SECONDS = 900;

export interface Pace {
  /** Seconds between checks. */
  readonly refreshInterval: number;
  /** The most that refreshing may use on average, in percent of one core. */
  readonly refreshLoad: number;
}

/** Long enough that `workSeconds` of CPU and server time, done in `elapsedSeconds`, average out at the allowed load. */
export function restAfterWork(pace: Pace, workSeconds: number, elapsedSeconds: number): number {
  return Math.max(pace.refreshInterval, (workSeconds * 100) / pace.refreshLoad - elapsedSeconds);
}

/** Doubles with each failure in a row. */
export function restAfterFailure(pace: Pace, job: 'check' | 'refresh', failures: number, seconds: number): number {
  const longest = job === 'check' ? LONGEST_CHECK_RETRY_SECONDS : LONGEST_REFRESH_RETRY_SECONDS;
  const backoff = Math.min(longest, pace.refreshInterval * 2 ** (failures - 1));
  // What a failed training cost is not known, so all of its time counts as work.
  return Math.max(backoff, job === 'check' ? pace.refreshInterval : restAfterWork(pace, seconds, seconds));
}
