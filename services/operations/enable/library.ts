/** Makes sure that the server's own folders hold this version of the extension. */
import { execFile } from 'node:child_process';
import { accessSync, constants, existsSync, mkdtempSync, rmSync, statSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { EXTENSION_SOURCE, libraryNames } from '../../bridge/build.js';
import { scriptNames } from '../../bridge/install.js';
import { findInstallation } from '../../bridge/installation.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import { cachePath, packagePath } from '../../support/package-files.js';
import type { Account } from './accounts.js';
import { asAccount, isRoot } from './accounts.js';
import { makeFolder, readIfPresent, writeOwned } from './files.js';
import { rowcastCommand } from './manager.js';
import { controllerOf, weakPartOf } from './path-owners.js';
import type { Server } from './server.js';
import { readServerBytes, readServerFile } from './server-files.js';
import type { Context, Step } from './step.js';

const versionIn = (control = ''): string | undefined => /^default_version = '(.*)'/m.exec(control)?.[1];

export const ownVersion = (): string => versionIn(readIfPresent(join(EXTENSION_SOURCE, 'rowcast.control'))) as string;

export const installedVersion = (server: Server): string | undefined =>
  versionIn(readServerFile(server, join(server.shareFolder, 'extension', 'rowcast.control')));

export const isOlder = (a: string, b: string): boolean => a.localeCompare(b, 'en', { numeric: true }) < 0;

export const isPreloadedAtStart = ({ settings }: Server): boolean =>
  /(^|[,/"\s])rowcast(\.\w+)?("|,|\s|$)/.test(settings.shared_preload_libraries);

export function checkWritableFolder(folder: string): void {
  try {
    accessSync(folder, constants.W_OK);
  } catch (error) {
    throw new RowcastError(`Cannot write to ${folder} (${messageOf(error)}). Run the same command with sudo.`);
  }
}

/** A library that the server loaded at its start stays in every session until a restart. */
async function checkRunningVersion(server: Server): Promise<void> {
  if (!isPreloadedAtStart(server)) return;
  const { rowCount } = await server.client.query(
    "SELECT FROM pg_settings WHERE name = 'rowcast.mode' AND 'auto' = ANY (enumvals)",
  );
  if (rowCount === 1) return;
  throw new RowcastError(
    'The server is running an older Rowcast from shared_preload_libraries, which only a restart replaces. Install ' +
      `the new one (the package postgresql-${server.major}-rowcast, or "sudo rowcast extension install"), restart ` +
      'the server, and run this again.',
  );
}

function restorerOf(server: Server, owner: Account | undefined, path: string): () => void {
  if (!existsSync(path)) return () => asAccount(owner, () => rmSync(path, { force: true }));
  const [content, { ino, mode }] = [readServerBytes(server, path), statSync(path)];
  return () => {
    if (statSync(path).ino !== ino) asAccount(owner, () => writeOwned(path, content, mode & 0o755));
  };
}

/** The build runs pg_config and PGXS's makefiles. If a lesser account controls any of them, that account builds. */
async function chooseBuilder(pgConfig: string, folders: readonly string[]): Promise<Account | undefined> {
  const owner = controllerOf(pgConfig, ...folders);
  if (owner || !isRoot()) return owner;
  const { headerFolder, libraryFolder, shareFolder } = await findInstallation(pgConfig);
  const pgxs = (await promisify(execFile)(pgConfig, ['--pgxs'])).stdout.trim();
  const makefiles = [pgxs, ...['global', 'port', 'shlib'].map((end) => join(dirname(pgxs), '..', `Makefile.${end}`))];
  return controllerOf(headerFolder, libraryFolder, join(shareFolder, 'extension'), ...makefiles);
}

/** Under sudo, HOME and TMPDIR may still be the caller's, who could plant a library in the cache. */
async function buildAndInstall(pgConfig: string, builder: Account | undefined): Promise<void> {
  const isCacheSafe = !builder && !weakPartOf(cachePath('extension'));
  if (isCacheSafe && isRoot()) makeFolder(cachePath('extension'), 0o755);
  const scratch = isRoot() ? asAccount(builder, () => mkdtempSync('/tmp/rowcast-enable-')) : undefined;
  const env = {
    ...(builder ? { PATH: process.env.PATH } : process.env),
    ...(scratch && { TMPDIR: scratch, ROWCAST_CACHE: isCacheSafe ? cachePath() : scratch }),
  };
  const [program, ...args] = [...rowcastCommand(), 'extension', 'install', '--pg-config', pgConfig];
  try {
    await promisify(execFile)(program, args, { uid: builder?.uid, gid: builder?.gid, cwd: packagePath(), env });
  } finally {
    if (scratch) asAccount(builder, () => rmSync(scratch, { recursive: true, force: true }));
  }
}

export async function planLibrary({ server }: Context): Promise<Step[]> {
  await checkRunningVersion(server);
  const scriptFolder = join(server.shareFolder, 'extension');
  const libraries = Object.values(libraryNames(server)).map((name) => join(server.libraryFolder, name));
  const installed = installedVersion(server);
  if (installed && !isOlder(installed, ownVersion()) && libraries.every(existsSync)) return [];

  const [pgConfig, folders] = [join(server.binFolder, 'pg_config'), [server.libraryFolder, scriptFolder]];
  const instead = `The package postgresql-${server.major}-rowcast needs no build.`;
  for (const folder of folders) checkWritableFolder(folder);
  const builder = await chooseBuilder(pgConfig, folders).catch((error: unknown) => {
    throw new RowcastError(`${messageOf(error)}\n${instead}`);
  });
  const under = builder ? `, under the account ${builder.name}, which controls a part of the installation` : '';
  return [
    {
      description: `Build the extension, and install it in ${folders.join(' and ')}${under}`,
      async apply(record) {
        for (const path of [...libraries, ...scriptNames().map((name) => join(scriptFolder, name))]) {
          record.onFailure(restorerOf(server, builder, path));
        }
        await buildAndInstall(pgConfig, builder).catch((error: Error & { stderr?: string }) => {
          const reason = error.stderr?.replace(/^rowcast: /, '').trim() || messageOf(error);
          const why = builder
            ? `The build ran as ${builder.name}, since that account can change ${pgConfig} or what it names. If you ` +
              `trust those files, run "sudo rowcast extension install --pg-config ${pgConfig}" first.\n`
            : '';
          throw new RowcastError(`${reason}\n${why}${instead}`);
        });
      },
    },
  ];
}
