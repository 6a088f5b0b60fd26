/**
 * Has every new session load Rowcast, in a way that cannot lock users out.
 *
 * PostgreSQL refuses a login if a preloaded library is missing. So what is preloaded is a copy of the loader
 * (extension/loader), which outlives the package and does without Rowcast when it must. And the settings that name the
 * loader are never stored with ALTER SYSTEM or ALTER DATABASE, which travel to standbys, dumps and new majors. They are
 * reached through two optional includes:
 *
 *   postgresql.conf -> rowcast.conf beside it -> a file beside the loader
 *
 * A major upgrade copies postgresql.conf without rowcast.conf. A base backup copies both, but not the third file.
 *
 * The include is the first line, so every setting of the DBA's overrides it, and none is copied. Both preload settings
 * name the loader, which leaves the DBA free to use either.
 */
import { existsSync, rmdirSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { libraryNames } from '../../bridge/build.js';
import { RowcastError } from '../../support/errors.js';
import { makeFolder, writeOwned } from './files.js';
import { FOLDER_COMMENT, includedFile } from './journal.js';
import { checkWritableFolder, isPreloadedAtStart } from './library.js';
import { lastingConfigFile } from './patroni.js';
import type { Server } from './server.js';
import { inNewSession, reloadConfiguration } from './server.js';
import {
  changeServerFolder,
  checkEditable,
  findLine,
  putLineFirst,
  readServerBytes,
  readServerFile,
  removeLine,
} from './server-files.js';
import type { Context, Recorder, Step } from './step.js';

export const INCLUDE_LINE = `include_if_exists = 'rowcast.conf' # added by "rowcast enable"`;
const LOADER = '$libdir/plugins/rowcast_loader';
const SETTINGS = ['session_preload_libraries', 'local_preload_libraries'];
const PRELOAD_LINES = SETTINGS.map((name) => `${name} = '${LOADER}'\n`).join('');

/** For each of the settings that the DBA has set for this database, the value that counts and its place. */
const OWN_SETTINGS = `
  SELECT DISTINCT ON (name) name, setting, place FROM (
    SELECT lower(name) AS name, setting, format('%s, line %s', sourcefile, sourceline) AS place, 1 AS rank, seqno
    FROM pg_file_settings WHERE sourcefile !~ '/plugins/rowcast-[0-9a-f]+[.]conf$'
    UNION ALL
    SELECT name, setting, 'the ' || source, 2, 0 FROM pg_settings WHERE source = 'command line'
    UNION ALL
    SELECT split_part(stored, '=', 1), substr(stored, strpos(stored, '=') + 1), 'ALTER DATABASE or ROLE', 3, 0
    FROM pg_db_role_setting, unnest(setconfig) AS stored WHERE setdatabase IN (0, $2)
      AND setrole IN (0, (SELECT oid FROM pg_roles WHERE rolname = session_user))
  ) AS sources WHERE name = ANY ($1) ORDER BY name, rank DESC, seqno DESC`;

interface OwnSetting {
  readonly name: string;
  readonly setting: string;
  readonly place: string;
}

const pluginFolder = (server: Server): string => join(server.libraryFolder, 'plugins');

export const preloadFile = (server: Server): string => join(pluginFolder(server), `rowcast-${server.id}.conf`);

const quoted = (value: string): string => `'${value.replace(/['\\]/g, '$&$&')}'`;

const loaderCopy = (server: Server): string => join(pluginFolder(server), libraryNames(server).loader);

const packagedLoader = (server: Server): string => join(server.libraryFolder, libraryNames(server).loader);

function writeServerFile(server: Server, path: string, content: string | Buffer): void {
  changeServerFolder(server, path, () => writeOwned(path, content, 0o644));
}

/** Also puts the earlier content back after a failure, which `disable`'s undoing alone would not. */
function replaceFile(server: Server, record: Recorder, path: string, content: string): void {
  const earlier = readServerFile(server, path);
  if (earlier === content) return;
  if (earlier === undefined) record.forServer({ kind: 'file', target: path });
  else record.onFailure(() => writeServerFile(server, path, earlier));
  writeServerFile(server, path, content);
}

/**
 * Once the loader has been preloaded it is never removed: the parallel workers of open sessions need the file, and
 * other servers of this installation may.
 */
async function copyLoader(server: Server, record: Recorder, wasPreloaded: () => boolean): Promise<void> {
  const [folder, copy] = [pluginFolder(server), loaderCopy(server)];
  const [hadFolder, hadCopy] = [existsSync(folder), existsSync(copy)];
  record.onFailure(() => {
    if (wasPreloaded()) return;
    if (!hadCopy) changeServerFolder(server, copy, () => rmSync(copy, { force: true }));
    if (!hadFolder && existsSync(folder)) changeServerFolder(server, folder, () => rmdirSync(folder));
  });
  // Sessions may depend on an earlier copy already, so the new one is tried before it takes that place.
  await tryLoader(server, '$libdir/rowcast_loader');
  changeServerFolder(server, folder, () => makeFolder(folder, 0o755));
  writeServerFile(server, copy, readServerBytes(server, packagedLoader(server)));
  await tryLoader(server, LOADER);
}

/** One session tries the loader before every session depends on it. */
async function tryLoader(server: Server, loader: string): Promise<void> {
  const { rowCount } = await inNewSession(server, async (client) => {
    await client.query(`LOAD '${loader}'`);
    return client.query("SELECT FROM pg_settings WHERE name = 'rowcast.mode' AND 'auto' = ANY (enumvals)");
  });
  if (rowCount === 1) return;
  throw new RowcastError(
    "The server cannot load this version of Rowcast. The server's log says why. Install the extension again, and " +
      'check that dynamic_library_path holds no older copy.',
  );
}

function hasCurrentLoader(server: Server): boolean {
  const files = [loaderCopy(server), packagedLoader(server)];
  return files.every(existsSync) && readServerBytes(server, files[0]).equals(readServerBytes(server, files[1]));
}

function refuseBothSettings(own: readonly OwnSetting[]): never {
  throw new RowcastError(
    `Rowcast needs one of these settings, and overrides neither: ${own.map(({ name, place }) => `${name} (${place})`).join(' and ')}. ` +
      "Remove one. A library of local_preload_libraries can move to session_preload_libraries as '$libdir/plugins/NAME'. " +
      'Or add rowcast to shared_preload_libraries, and restart the server.',
  );
}

/** Release 0.2 copied the DBA's list into its own file, and a DBA may have added to it there. */
function librariesToDrop(server: Server, own: readonly OwnSetting[]): string[] {
  const namesIn = (list: string): string[] => list.split(',').map((name) => name.trim().replaceAll('"', ''));
  const kept = new Set([LOADER, '', ...own.flatMap(({ setting }) => namesIn(setting))]);
  const lists = [...(readServerFile(server, preloadFile(server)) ?? '').matchAll(/^\w+ *= *'(.*)'/gm)];
  return lists.flatMap(([, list]) => namesIn(list)).filter((name) => !kept.has(name));
}

function planPointer({ server }: Context, pointer: string): Step[] {
  const included = includedFile(server);
  if (readServerFile(server, included)?.startsWith(pointer)) return [];
  const apply: Step['apply'] = async (record) => replaceFile(server, record, included, pointer);
  return [{ description: `Write ${included}, which names that folder`, apply }];
}

/** `mayRebuild` says that an earlier step installs a new loader. */
export async function planPreload(context: Context, mayRebuild: boolean): Promise<Step[]> {
  const { server, journal } = context;
  const included = includedFile(server);
  const present = readServerFile(server, included);
  if (present !== undefined && !present.startsWith(FOLDER_COMMENT)) {
    throw new RowcastError(`${included} was not written by Rowcast, which needs that name. Rename it.`);
  }
  const pointer = `${FOLDER_COMMENT}${journal.folder}\n`;
  if (isPreloadedAtStart(server)) return planPointer(context, pointer);

  let isPreloaded = false;
  const steps: Step[] = [];
  if (mayRebuild || !hasCurrentLoader(server)) {
    checkWritableFolder(existsSync(pluginFolder(server)) ? pluginFolder(server) : server.libraryFolder);
    steps.push({
      description: `Copy Rowcast's loader to ${loaderCopy(server)}, and try it in one session`,
      apply: (record) => copyLoader(server, record, () => isPreloaded),
    });
  }

  const own = (await server.client.query<OwnSetting>(OWN_SETTINGS, [SETTINGS, server.database.oid])).rows;
  const isLoaded = 'rowcast.mode' in server.settings;
  if (own.length === SETTINGS.length) {
    // The DBA has named the loader, or release 0.2 has. Changing its files now would unload Rowcast.
    return isLoaded ? [...steps, ...planPointer(context, pointer)] : refuseBothSettings(own);
  }

  const config = lastingConfigFile(server);
  const include = `${pointer}include_if_exists = ${quoted(preloadFile(server))}\n`;
  const position = findLine(server, config, INCLUDE_LINE);
  const isWritten = present === include && readServerFile(server, preloadFile(server)) === PRELOAD_LINES;
  if (isWritten && isLoaded && position === 0) return steps;

  checkWritableFolder(dirname(included));
  checkEditable(server, config, INCLUDE_LINE);
  const dropped = librariesToDrop(server, own);
  const dropping = dropped.length > 0 ? `. That ends the preloading of ${dropped.join(', ')}, which only it names` : '';
  steps.push({
    description:
      `Have new sessions preload the loader: include ${included} in the first line of ${config}, reload, and ` +
      `keep the settings in ${preloadFile(server)}${dropping}`,
    async apply(record) {
      if (steps.length === 1) await tryLoader(server, LOADER);
      isPreloaded = true;
      if (position < 0) record.forServer({ kind: 'line', target: config, line: INCLUDE_LINE });
      // Release 0.2 made it the last line, where the new settings would hide the DBA's. So it moves before they change.
      putLineFirst(server, config, INCLUDE_LINE);
      const { config_file: rewritten } = server.settings;
      if (rewritten !== config) removeLine(server, rewritten, INCLUDE_LINE);
      if (!existsSync(preloadFile(server))) record.forServer({ kind: 'file', target: preloadFile(server) });
      writeServerFile(server, preloadFile(server), PRELOAD_LINES);
      replaceFile(server, record, included, include);
      await reloadConfiguration(server);
    },
  });
  return steps;
}
