/** Makes sure that the server's own folders hold this version of the extension. */
import { accessSync, constants, existsSync, readFileSync, rmSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { EXTENSION_SOURCE, libraryNames } from '../../bridge/build.js';
import { installExtension, scriptNames } from '../../bridge/install.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import { readIfPresent, writeOwned } from './files.js';
import type { Server } from './server.js';
import type { Context, Step } from './step.js';

/** The extension's version, from the control file in `folder`. */
export function extensionVersion(folder: string): string | undefined {
  return /^default_version = '(.*)'/m.exec(readIfPresent(join(folder, 'rowcast.control')) ?? '')?.[1];
}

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

function restorerOf(path: string): () => void {
  if (!existsSync(path)) return () => rmSync(path, { force: true });
  const [content, stats] = [readFileSync(path), statSync(path)];
  return () => writeOwned(path, content, stats.mode & 0o777, stats);
}

export async function planLibrary({ server }: Context): Promise<Step[]> {
  await checkRunningVersion(server);
  const scriptFolder = join(server.shareFolder, 'extension');
  const libraries = Object.values(libraryNames(server)).map((name) => join(server.libraryFolder, name));
  const [installed, ours] = [extensionVersion(scriptFolder), extensionVersion(EXTENSION_SOURCE) as string];
  if (installed && !isOlder(installed, ours) && libraries.every(existsSync)) return [];

  for (const folder of [server.libraryFolder, scriptFolder]) checkWritableFolder(folder);
  return [
    {
      description: `Build the extension, and install it in ${server.libraryFolder} and ${scriptFolder}`,
      async apply(record) {
        for (const path of [...libraries, ...scriptNames().map((name) => join(scriptFolder, name))]) {
          record.onFailure(restorerOf(path));
        }
        await installExtension({ pgConfig: join(server.binFolder, 'pg_config') }).catch((error: unknown) => {
          const instead = `The package postgresql-${server.major}-rowcast needs no build.`;
          throw new RowcastError(`${messageOf(error)}\n${instead}`);
        });
      },
    },
  ];
}
