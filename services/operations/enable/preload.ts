/**
 * Has every new session load Rowcast, in a way that cannot lock users out.
 *
 * PostgreSQL refuses a login if a preloaded library is missing. So what is preloaded is a copy of the loader
 * (extension/loader), which outlives the package and does without Rowcast when it must. And the setting that names the
 * loader is never stored with ALTER SYSTEM or ALTER DATABASE, which travel to standbys, dumps and new majors. It is
 * reached through two optional includes:
 *
 *   postgresql.conf -> rowcast.conf beside it -> a file beside the loader
 *
 * A major upgrade copies postgresql.conf without rowcast.conf. A base backup copies both, but not the third file.
 */
import { existsSync, readFileSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { libraryNames } from '../../bridge/build.js';
import { RowcastError } from '../../support/errors.js';
import { addLine, hasLine, makeFolder, readIfPresent, writeOwned } from './files.js';
import { FOLDER_COMMENT, includedFile } from './journal.js';
import { checkWritableFolder, isPreloadedAtStart } from './library.js';
import type { Server } from './server.js';
import { inNewSession, reloadConfiguration } from './server.js';
import type { Context, Recorder, Step } from './step.js';

export const INCLUDE_LINE = `include_if_exists = 'rowcast.conf' # added by "rowcast enable"`;
const LOADER = '$libdir/plugins/rowcast_loader';

/** Either setting will do. The first is seldom used, so a DBA's later changes seldom collide with it. */
const SETTINGS = ['local_preload_libraries', 'session_preload_libraries'];

/** The settings for which postgresql.conf has the last word in this database. */
const NOT_OVERRIDDEN = `
  SELECT name, setting FROM pg_settings
  WHERE name = ANY ($1) AND source IN ('default', 'configuration file')
    AND coalesce(sourcefile, '') !~ 'postgresql[.]auto[.]conf$'
    AND NOT EXISTS (SELECT FROM pg_db_role_setting, unnest(setconfig) AS stored
      WHERE setdatabase IN (0, $2) AND split_part(stored, '=', 1) = name)
  ORDER BY name`;

const pluginFolder = (server: Server): string => join(server.libraryFolder, 'plugins');

export const preloadFile = (server: Server): string => join(pluginFolder(server), `rowcast-${server.id}.conf`);

const quoted = (value: string): string => `'${value.replace(/['\\]/g, '$&$&')}'`;

/** The lines of the file beside the loader. Those that an earlier run wrote are kept. */
async function preloadLines(server: Server): Promise<string> {
  const earlier = readIfPresent(preloadFile(server)) ?? '';
  const { rows } = await server.client.query(NOT_OVERRIDDEN, [SETTINGS, server.database.oid]);
  if (rows.some(({ name }) => earlier.includes(`${name} =`))) return earlier;
  if (rows.length === 0) {
    throw new RowcastError(
      `${SETTINGS.join(' and ')} are both set by ALTER SYSTEM, DATABASE or ROLE, or on a command line. ` +
        'Move one of them to postgresql.conf, or add rowcast to shared_preload_libraries and restart the server.',
    );
  }
  const [{ name, setting }] = rows;
  // A standby on the same machine may have its primary's value.
  const libraries = setting.includes(LOADER) ? setting : [setting.trim(), LOADER].filter(Boolean).join(', ');
  return `${earlier}${name} = ${quoted(libraries)}\n`;
}

/**
 * Once the loader has been preloaded it is never removed: the parallel workers of open sessions need the file, and
 * other servers of this installation may.
 */
function copyLoader(server: Server, record: Recorder, wasPreloaded: () => boolean): void {
  const { loader } = libraryNames(server);
  const copy = join(pluginFolder(server), loader);
  const created = [pluginFolder(server), copy].find((path) => !existsSync(path));
  record.onFailure(() => {
    if (created && !wasPreloaded()) rmSync(created, { recursive: true, force: true });
  });
  if (created === pluginFolder(server)) makeFolder(created, 0o755);
  writeOwned(copy, readFileSync(join(server.libraryFolder, loader)), 0o644);
}

/** One session tries the loader before every session depends on it. */
async function tryLoader(server: Server): Promise<void> {
  const { rowCount } = await inNewSession(server, async (client) => {
    await client.query(`LOAD '${LOADER}'`);
    return client.query("SELECT FROM pg_settings WHERE name = 'rowcast.mode' AND 'auto' = ANY (enumvals)");
  });
  if (rowCount === 1) return;
  throw new RowcastError(
    "The server cannot load this version of Rowcast. The server's log says why. Install the extension again, and " +
      'check that dynamic_library_path holds no older copy.',
  );
}

export async function planPreload({ server, journal }: Context): Promise<Step[]> {
  const { config_file: config } = server.settings;
  const included = includedFile(server);
  const present = readIfPresent(included);
  if (present !== undefined && !present.startsWith(FOLDER_COMMENT)) {
    throw new RowcastError(`${included} was not written by Rowcast, which needs that name. Rename it.`);
  }
  const needsLoader = !isPreloadedAtStart(server);
  const pointer = `${FOLDER_COMMENT}${journal.folder}\n`;
  if (!needsLoader) {
    if (present?.startsWith(pointer)) return [];
    const apply: Step['apply'] = async (record) => {
      record.forServer({ kind: 'file', target: included });
      writeOwned(included, pointer, 0o644, server.account);
    };
    return [{ description: `Write ${included}, which names that folder`, apply }];
  }

  const include = `${pointer}include_if_exists = ${quoted(preloadFile(server))}\n`;
  const lines = await preloadLines(server);
  const loader = join(pluginFolder(server), libraryNames(server).loader);
  const isWritten = present === include && lines === readIfPresent(preloadFile(server));
  const isLoaded = 'rowcast.mode' in server.settings;
  if (isWritten && isLoaded && existsSync(loader) && hasLine(config, INCLUDE_LINE)) return [];

  checkWritableFolder(existsSync(pluginFolder(server)) ? pluginFolder(server) : server.libraryFolder);
  checkWritableFolder(dirname(config));
  let isPreloaded = false;
  const isNew = !existsSync(preloadFile(server));
  return [
    {
      description: `Copy Rowcast's loader to ${loader}, and try it in one session`,
      async apply(record) {
        copyLoader(server, record, () => isPreloaded);
        await tryLoader(server);
      },
    },
    {
      description:
        `Add the loader to ${lines.match(/^\w+/gm)?.at(-1)}: write ${preloadFile(server)} and ${included}, ` +
        `include them from ${config}, and reload`,
      async apply(record) {
        isPreloaded = true;
        if (isNew) record.forServer({ kind: 'file', target: preloadFile(server) });
        writeOwned(preloadFile(server), lines, 0o644);
        if (present === undefined) record.forServer({ kind: 'file', target: included });
        writeOwned(included, include, 0o644, server.account);
        if (!hasLine(config, INCLUDE_LINE)) record.forServer({ kind: 'line', target: config, line: INCLUDE_LINE });
        addLine(config, INCLUDE_LINE, 'last');
        await reloadConfiguration(server);
      },
    },
  ];
}
