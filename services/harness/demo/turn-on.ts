/** Puts the demo's throwaway database in mode auto for a while, with a daemon in this process. */
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { EXTENSION_SOURCE } from '../../bridge/build.js';
import { formatAddress, parseAddress } from '../../daemon/http/address.js';
import { buildApp } from '../../daemon/http/app.js';
import { drain, listen } from '../../daemon/http/listen.js';
import { loadModel } from '../../models/model.js';
import { connect } from '../../trainer/database/connection.js';
import type { Call } from '../bench/records.js';
import { call, connectArm } from '../bench/stream/client.js';
import { endTrials, serverTime, untilTrialsEnd } from '../bench/workers.js';

export const CALL_TIMEOUT_MS = 60_000;

export type Mode = 'auto' | 'off';

export interface Sessions {
  /** Times one read-only call, once no trial competes with it. */
  call(mode: Mode, sql: string): Promise<Omit<Call, 'atMs'>>;
  /** Runs and commits, without Rowcast. */
  change(sql: string): Promise<void>;
  /** The HTML of the daemon's status page. */
  page(): Promise<string>;
}

/** What CREATE EXTENSION would run. That command needs files in the server's own folders, which only root may write. */
function extensionSql(): string {
  const updates = readdirSync(EXTENSION_SOURCE).filter((name) => /^rowcast--.+--.+\.sql$/.test(name));
  return ['rowcast--1.0.sql', ...updates.sort()]
    .map((name) => readFileSync(join(EXTENSION_SOURCE, name), 'utf8').replace(/^\\echo.*/, ''))
    .join('')
    .replaceAll('MODULE_PATHNAME', 'rowcast');
}

export async function inModeAuto<T>(
  db: string,
  modelFile: string,
  work: (sessions: Sessions) => Promise<T>,
): Promise<T> {
  const token = randomBytes(24).toString('hex');
  const app = buildApp({ models: [await loadModel(modelFile)], token });
  const admin = await connect(db);
  const clients = new Map<Mode, pg.Client>();
  try {
    const [database, since] = [pg.escapeIdentifier(admin.database ?? ''), await serverTime(admin)];
    const daemon = formatAddress(await listen(app, parseAddress('127.0.0.1:0'), '600'));
    const settings = Object.entries({
      session_preload_libraries: 'rowcast',
      'rowcast.daemon': daemon,
      'rowcast.token': token,
      'rowcast.mode': 'auto',
    });
    await admin.query(extensionSql());
    for (const [name, value] of settings) {
      await admin.query(`ALTER DATABASE ${database} SET ${name} = ${pg.escapeLiteral(value)}`);
    }
    const target = { name: 'demo', url: db, settings: { default_transaction_read_only: 'on' } };
    for (const mode of ['auto', 'off'] as const) clients.set(mode, await connectArm(target, { name: mode, mode }));
    const result = await work({
      async call(mode, sql) {
        await untilTrialsEnd(admin, 0);
        return call(clients.get(mode) as pg.Client, sql, CALL_TIMEOUT_MS);
      },
      change: async (sql) => void (await admin.query(sql)),
      page: async () => (await app.inject({ url: '/status', headers: { authorization: `Bearer ${token}` } })).body,
    });
    for (const [name] of settings) await admin.query(`ALTER DATABASE ${database} RESET ${name}`);
    await endTrials(admin, since);
    return result;
  } finally {
    await Promise.all([...[admin, ...clients.values()].map((client) => client.end()), drain(app)]);
  }
}
