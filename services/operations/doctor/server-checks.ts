/** Checks of the server's side: the library, its settings and its record so far. */
import pg from 'pg';
import { attempt } from '../../trainer/database/connection.js';
import type { Finding } from './finding.js';
import { fault, ok, warning } from './finding.js';

const INSTALL =
  'On the server\'s machine, run "sudo rowcast extension install --pg-config PATH" with its own pg_config.';
const PRELOAD =
  'Run "sudo rowcast enable --db URL". Or add rowcast to shared_preload_libraries, and restart the server.';
const WORRYING_FALLBACKS = 0.01;

/** Undefined for a setting that is not there, or that this role may not see. */
export async function settingOf(client: pg.Client, name: string): Promise<string | undefined> {
  const result = await attempt(client, () => client.query('SELECT current_setting($1) AS value', [name]));
  return result instanceof Error ? undefined : result.rows[0].value;
}

export async function checkServer(client: pg.Client): Promise<Finding> {
  const version = (await settingOf(client, 'server_version')) ?? '';
  return Number.parseInt(version, 10) >= 13
    ? ok('server', `PostgreSQL ${version}, database ${client.database}`)
    : fault('server', `PostgreSQL ${version} is too old.`, 'Upgrade to 13 or later, or use "rowcast hints".');
}

function faultOfLoading(error: Error): Finding {
  const mayNot = error instanceof pg.DatabaseError && error.code === '42501' && !/file/.test(error.message);
  return mayNot
    ? fault('library', 'It is not preloaded, and this role may not load it.', `${PRELOAD} Or check as a superuser.`)
    : fault('library', `It does not load: ${error.message}`, `${INSTALL} On a managed server, use "rowcast hints".`);
}

/** Loads the library if the session does not have it. */
export async function checkLibrary(client: pg.Client): Promise<Finding[]> {
  // A setting of a library that is not loaded is a placeholder, which pg_settings does not list.
  const isLoaded = (await client.query("SELECT FROM pg_settings WHERE name = 'rowcast.mode'")).rowCount === 1;
  const hasLoader = /\browcast_loader\b/.test((await settingOf(client, 'local_preload_libraries')) ?? '');
  if (hasLoader) {
    const fix = 'Install the package postgresql-MAJOR-rowcast, or run "sudo rowcast extension install".';
    return [
      isLoaded
        ? ok('library', 'loaded by each session')
        : fault('library', 'It is enabled, but missing or broken.', fix),
    ];
  }
  if (isLoaded) {
    const shared = await settingOf(client, 'shared_preload_libraries');
    return shared === undefined || /\browcast\b/.test(shared)
      ? [ok('library', 'preloaded')]
      : [warning('library', 'Each session loads it, and so backs off and counts by itself.', PRELOAD)];
  }
  const exposesToken = Boolean(await settingOf(client, 'rowcast.token'));
  const loading = await attempt(client, () => client.query("LOAD 'rowcast'"));
  return [
    loading instanceof Error
      ? faultOfLoading(loading)
      : warning('library', "It is installed, but only sessions that run LOAD 'rowcast' have it.", PRELOAD),
    ...(exposesToken ? [fault('token', 'Until the library is loaded, any role can read rowcast.token.', PRELOAD)] : []),
  ];
}

export function checkMode(mode: string | undefined): Finding {
  if (mode === 'on' || mode === 'auto') return ok('mode', mode);
  const message = `rowcast.mode is ${mode} for this role and database, so plans do not change.`;
  return warning('mode', message, 'SET rowcast.mode = auto, or use ALTER DATABASE or ALTER ROLE to keep it so.');
}

const COMMONEST_FALLBACK = (schema: string): string => `
  SELECT outcome, blocks::float8, (SELECT sum(blocks) FROM ${schema}.rowcast_stats)::float8 AS total
  FROM ${schema}.rowcast_stats WHERE fallback AND outcome <> 'declined' ORDER BY blocks DESC LIMIT 1`;

export async function checkStatistics(client: pg.Client): Promise<Finding> {
  const { rows } = await client.query("SELECT extnamespace::regnamespace FROM pg_extension WHERE extname = 'rowcast'");
  const result = await attempt(client, () => client.query(COMMONEST_FALLBACK(rows[0]?.extnamespace ?? 'public')));
  if (result instanceof Error)
    return ok('statistics', 'none kept in view; CREATE EXTENSION rowcast adds rowcast_stats');
  const { outcome, blocks, total } = result.rows[0];
  if (blocks <= total * WORRYING_FALLBACKS) return ok('statistics', `${total} query blocks so far`);
  return warning(
    'statistics',
    `${blocks} of ${total} query blocks so far fell back: ${outcome}.`,
    "Read the server's and the daemon's logs. Once the cause is gone, SELECT rowcast_stats_reset().",
  );
}
