/** A second connection that cancels a trial as soon as anyone waits for it. */
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { SAFE_SEARCH_PATH } from '../../trainer/database/connection.js';
import type { Backend } from '../../trainer/database/lock-watch.js';
import { BACKEND } from '../../trainer/database/lock-watch.js';

const POLL_MS = 100;

/** Marks our own SQL, so that a later run does not find it in pg_stat_statements and advise on it. */
export const OWN_MARK = '/* rowcast advise */';

/** Training yields to exclusive locks only. A trial also holds locks that block VACUUM, GRANT or writes. */
function cancelSql({ pid, serverStart }: Backend, always: boolean): string {
  return `SET LOCAL search_path = ${SAFE_SEARCH_PATH}; SET LOCAL ROLE NONE;
    SELECT ${OWN_MARK} CASE WHEN "serverStart" <> ${serverStart} THEN true
      WHEN ${always} OR EXISTS (SELECT FROM pg_locks WHERE NOT granted AND ${pid} = ANY (pg_blocking_pids(pid)))
      THEN pg_cancel_backend(${pid}) END AS stop
    FROM (SELECT ${BACKEND}) own`;
}

/**
 * Watches `backend` until the result is called. `onStop` is told when the trial must end: someone waits for it,
 * `interrupt` was raised, or the watch itself has failed, since no trial may go on unwatched.
 */
export function watchBackend(
  watcher: pg.Client,
  backend: Backend,
  interrupt: AbortSignal | undefined,
  onStop: (failure?: unknown) => void,
): () => Promise<void> {
  const done = new AbortController();
  const watching = (async () => {
    while (await sleep(POLL_MS, true, { signal: done.signal }).catch(() => false)) {
      const results = (await watcher.query(cancelSql(backend, !!interrupt?.aborted))) as unknown as pg.QueryResult[];
      if (results[results.length - 1].rows[0].stop) onStop();
    }
  })().catch(onStop);
  // Waits for the last poll, which could otherwise cancel the next transaction.
  return () => {
    done.abort();
    return watching;
  };
}
