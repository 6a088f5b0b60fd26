/** The demo's last step: the throwaway database is put in mode auto, and asked for its status as a DBA would ask. */
import { randomBytes } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import pg from 'pg';
import { EXTENSION_SOURCE } from '../../bridge/build.js';
import { formatAddress, parseAddress } from '../../daemon/http/address.js';
import { buildApp } from '../../daemon/http/app.js';
import { drain, listen } from '../../daemon/http/listen.js';
import { loadModel } from '../../models/model.js';
import type { Status } from '../../operations/status/status.js';
import { readStatus } from '../../operations/status/status.js';
import { connect } from '../../trainer/database/connection.js';

/** What CREATE EXTENSION would run. That command needs files in the server's own folders, which only root may write. */
function extensionSql(): string {
  const updates = readdirSync(EXTENSION_SOURCE).filter((name) => /^rowcast--.+--.+\.sql$/.test(name));
  return ['rowcast--1.0.sql', ...updates.sort()]
    .map((name) => readFileSync(join(EXTENSION_SOURCE, name), 'utf8').replace(/^\\echo.*/, ''))
    .join('')
    .replaceAll('MODULE_PATHNAME', 'rowcast');
}

async function enableAuto(db: string, daemon: string, token: string): Promise<void> {
  const client = await connect(db);
  const settings = {
    session_preload_libraries: 'rowcast',
    'rowcast.daemon': daemon,
    'rowcast.token': token,
    'rowcast.mode': 'auto',
  };
  const database = pg.escapeIdentifier(client.database ?? '');
  const changes = Object.entries(settings).map(
    ([name, value]) => `ALTER DATABASE ${database} SET ${name} = ${pg.escapeLiteral(value)};`,
  );
  await client.query(`${extensionSql()} ${changes.join(' ')}`).finally(() => client.end());
}

/** `stateFile` holds what the guard learned in the bench. `page` is the HTML of the daemon's status page. */
export async function turnOn(
  db: string,
  modelFile: string,
  stateFile: string,
): Promise<{ status: Status; page: string }> {
  const token = randomBytes(24).toString('hex');
  const app = buildApp({ models: [await loadModel(modelFile)], stateFile, token });
  try {
    await enableAuto(db, formatAddress(await listen(app, parseAddress('127.0.0.1:0'), '600')), token);
    const status = await readStatus(db);
    const { body } = await app.inject({ url: '/status', headers: { authorization: `Bearer ${token}` } });
    return { status, page: body };
  } finally {
    await drain(app);
  }
}
