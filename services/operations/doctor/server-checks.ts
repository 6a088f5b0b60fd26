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

/** A setting of a library that is not loaded is a placeholder, which pg_settings does not list. */
async function hasLibrary(client: pg.Client): Promise<boolean> {
  return (await client.query("SELECT FROM pg_catalog.pg_settings WHERE name = 'rowcast.mode'")).rowCount === 1;
}

const namesLoader = async (client: pg.Client, setting: string): Promise<boolean> =>
  /\browcast_loader\b/.test((await settingOf(client, setting)) ?? '');

/** A fault if the mode says auto while sessions run without the library. Call it before anything loads the library. */
export async function checkLoaded(client: pg.Client): Promise<Finding | undefined> {
  if ((await settingOf(client, 'rowcast.mode'))?.toLowerCase() !== 'auto' || (await hasLibrary(client)))
    return undefined;
  return fault(
    'mode',
    'rowcast.mode is auto, but sessions do not load the library, so nothing is watched.',
    'Run "sudo rowcast enable --db URL" on this server. A rewritten postgresql.conf or a new standby needs that.',
  );
}

/** Loads the library if the session does not have it. */
export async function checkLibrary(client: pg.Client): Promise<Finding[]> {
  const isLoaded = await hasLibrary(client);
  const hasLoader =
    (await namesLoader(client, 'local_preload_libraries')) || (await namesLoader(client, 'session_preload_libraries'));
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

/** Only a superuser may read the configuration files. */
const FILE_SETTINGS = `
  SELECT lower(name) AS name, sourcefile AS file, sourcefile ~ '/plugins/rowcast-[0-9a-f]+[.]conf$' AS "isOurs"
  FROM pg_file_settings WHERE name ~* '^(rowcast[.]token|(local|session)_preload_libraries)$' AND setting <> ''
  ORDER BY seqno`;

/** What the files of "rowcast enable" and the DBA's own do to each other. */
export async function checkConfiguration(client: pg.Client): Promise<Finding[]> {
  const result = await attempt(client, () =>
    client.query<{ name: string; file: string; isOurs: boolean }>(FILE_SETTINGS),
  );
  if (result instanceof Error) return [];
  const { rows } = result;
  const findings = rows
    .filter(({ name, isOurs }, at) => !isOurs && rows.findLast((row, i) => i > at && row.name === name)?.isOurs)
    .map(({ name, file }) =>
      warning(
        'library',
        `Rowcast's copy of ${name} overrides the one in ${file}, so changes there have no effect.`,
        'Leave local_preload_libraries or session_preload_libraries unset, and run "sudo rowcast enable --db URL".',
      ),
    );
  // Any role can start a session with an empty local_preload_libraries.
  const canBeSkipped =
    (await namesLoader(client, 'local_preload_libraries')) &&
    !(await namesLoader(client, 'session_preload_libraries')) &&
    !/\browcast\b/.test((await settingOf(client, 'shared_preload_libraries')) ?? '');
  const token = rows.find(({ name }) => name === 'rowcast.token');
  if (!token || !canBeSkipped) return findings;
  const fix = `Remove it from ${token.file}. "rowcast enable" gives sessions the token of rowcast.yaml by itself.`;
  return [...findings, fault('token', 'Any role can read rowcast.token, in a session that skips the loader.', fix)];
}

/** The coordinator and one trial worker. */
const NEEDED_WORKERS = 2;

/** A parallel worker frees its slot within moments. The other types that are listed take none. */
const FREE_WORKERS = `
  SELECT current_setting('max_worker_processes')::int AS most, count(*)::int AS taken FROM pg_stat_activity
  WHERE backend_type !~ ('^(rowcast|client backend|parallel worker|autovacuum|background writer|checkpointer|startup|' ||
    'archiver|wal(sender|receiver|writer| ?summarizer)|io worker|slotsync worker|standalone backend)')`;

export async function checkWorkerSlots(client: pg.Client): Promise<Finding[]> {
  const [{ most, taken }] = (await client.query(FREE_WORKERS)).rows;
  if (most - taken >= NEEDED_WORKERS) return [];
  return [
    warning(
      'workers',
      `Mode auto needs ${NEEDED_WORKERS} background worker slots, and has ${Math.max(0, most - taken)} of ${most}.`,
      `Raise max_worker_processes to ${taken + NEEDED_WORKERS} or more, on standbys first, and restart the server.`,
    ),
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
