/** One connection of a stream's arm. Every call is a transaction that is rolled back, so all arms find the same rows. */
import pg from 'pg';
import { RowcastError, UsageError } from '../../../support/errors.js';
import { attempt, connect } from '../../../trainer/database/connection.js';
import type { Call } from '../records.js';
import { hashResult } from '../result-hash.js';
import { failureOf, loadExtension, requireAuto, set } from '../session.js';
import type { Target } from '../targets.js';
import type { StreamArm } from './arms.js';
import type { DaemonProcess } from './daemon-process.js';

/** Two clients' writes can collide. An application would try again, and so does the call, on its own time. */
const COLLISIONS = ['40001', '40P01'];
const MOST_COLLISIONS = 10;
/** Each is used where the server has it. The last ends a statement whose bench was stopped. */
const OPTIONAL_SETTINGS = { idle_session_timeout: 0, client_connection_check_interval: '1s' };

export async function connectArm(target: Target, arm: StreamArm, daemon?: DaemonProcess): Promise<pg.Client> {
  const client = await connect(target.url);
  try {
    await client.query('SET rowcast.mode = off; SET statement_timeout = 0');
    if (daemon) await loadExtension(client, daemon.settings);
    if (arm.mode === 'auto') await requireAuto(client);
    for (const [name, value] of Object.entries(OPTIONAL_SETTINGS)) {
      await attempt(client, () => set(client, { [name]: value }, 'session'));
    }
    const failure = await attempt(client, () => set(client, { ...target.settings, ...arm.settings }, 'session'));
    if (failure) throw new UsageError(`Cannot apply the settings: ${failure.message}. Check --set and --config.`);
    await client.query(`SET rowcast.mode = ${arm.mode}`);
    return client;
  } catch (error) {
    await client.end();
    throw error;
  }
}

/** Timed by the client, from sending the statement to its last row. */
export async function call(client: pg.Client, sql: string, timeoutMs: number): Promise<Omit<Call, 'atMs'>> {
  for (let [ms, collisions] = [0, 0]; ; collisions++) {
    await client.query(`BEGIN; SET LOCAL statement_timeout = ${timeoutMs}`);
    const started = performance.now();
    const answer = await hashResult(client, sql).catch((error: Error) => error);
    ms += performance.now() - started;
    const failure = answer instanceof Error && failureOf(answer, ms >= timeoutMs);
    await endCall(client);
    if (!(answer instanceof Error)) return { outcome: 'ok', ms, result: answer };
    const isCollision = answer instanceof pg.DatabaseError && COLLISIONS.includes(answer.code ?? '');
    if (failure && (!isCollision || collisions === MOST_COLLISIONS)) return { ...failure, ms };
  }
}

/** A short statement_timeout can cut the ROLLBACK itself. */
async function endCall(client: pg.Client): Promise<void> {
  for (let tries = 0; tries < MOST_COLLISIONS; tries++) {
    const ended = await client.query('ROLLBACK').catch((error: Error) => failureOf(error, true));
    if (!('outcome' in ended)) return;
  }
  throw new RowcastError('Even ROLLBACK takes longer than --timeout. Raise it.');
}
