import type pg from 'pg';
import { RowcastError, UsageError } from '../../support/errors.js';
import { connectSafely } from '../../trainer/database/connection.js';
import { checkDaemon } from './daemon-checks.js';
import type { Finding } from './finding.js';
import { fault } from './finding.js';
import {
  checkConfiguration,
  checkLibrary,
  checkLoaded,
  checkMode,
  checkServer,
  checkStatistics,
  checkWorkerSlots,
  settingOf,
} from './server-checks.js';

async function checkChain(client: pg.Client): Promise<Finding[]> {
  await client.query('BEGIN READ ONLY');
  const server = await checkServer(client);
  if (server.status === 'fault') return [server];
  const unloaded = await checkLoaded(client);
  const library = await checkLibrary(client);
  if (library[0].status === 'fault') return [server, ...library];
  // Read before the daemon's checks, which change the settings and add to the statistics.
  const [mode, statistics] = [await settingOf(client, 'rowcast.mode'), await checkStatistics(client)];
  const settings = [
    ...(await checkConfiguration(client)),
    unloaded ?? checkMode(mode),
    ...(mode === 'auto' ? await checkWorkerSlots(client) : []),
  ];
  return [server, ...library, ...settings, ...(await checkDaemon(client)), statistics];
}

/** Follows the chain from the server to the model, as far as it holds. It changes nothing. */
export async function diagnose(url?: string): Promise<Finding[]> {
  let client: pg.Client;
  try {
    client = await connectSafely(url);
  } catch (error) {
    if (!(error instanceof RowcastError) || error instanceof UsageError) throw error;
    const [message, fix = 'Check --db.'] = error.message.split(/ (?=Check --db)/);
    return [fault('server', message, fix)];
  }
  return checkChain(client).finally(() => client.end());
}
