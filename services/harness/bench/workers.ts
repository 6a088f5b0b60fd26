/** Mode auto's trials outlive the calls that started them, and must not run into another arm's timing. */
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';

const POLL_MS = 10;
const TRIAL = "backend_type = 'rowcast trial' AND datname = current_database()";

export async function isTrialRunning(client: pg.Client): Promise<boolean> {
  // A transaction would otherwise keep seeing the sessions of its first look.
  await client.query('SELECT pg_stat_clear_snapshot()');
  return Boolean((await client.query(`SELECT FROM pg_stat_activity WHERE ${TRIAL}`)).rowCount);
}

/** Returns once no trial has run for `quietMs`. */
export async function untilTrialsEnd(client: pg.Client, quietMs: number): Promise<void> {
  for (let quietSince = performance.now(); ; await sleep(POLL_MS)) {
    if (await isTrialRunning(client)) quietSince = performance.now() + POLL_MS;
    else if (performance.now() - quietSince >= quietMs) return;
  }
}

/** The server's time, for `endTrials`. */
export async function serverTime(client: pg.Client): Promise<string> {
  return (await client.query('SELECT clock_timestamp()::text AS now')).rows[0].now;
}

/** Ends those that started after `since`. The coordinator stays, since it frees a stopped daemon's shared memory. */
export async function endTrials(client: pg.Client, since: string): Promise<void> {
  const sql = `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE ${TRIAL} AND backend_start >= $1`;
  while ((await client.query(sql, [since])).rowCount) await sleep(POLL_MS);
}
