import { accessSync, constants, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { writeFileAtomically } from '../support/atomic-file.js';
import { messageOf, RowcastError } from '../support/errors.js';
import { buildExtension, EXTENSION_SOURCE } from './build.js';

export interface InstallOptions {
  readonly pgConfig?: string;
  /** A folder for all the files, in place of the server's own. */
  readonly into?: string;
}

export interface InstalledExtension {
  readonly version: string;
  readonly files: readonly string[];
}

function ensureWritable(folder: string): void {
  try {
    mkdirSync(folder, { recursive: true });
    accessSync(folder, constants.W_OK);
  } catch (error) {
    throw new RowcastError(
      `Cannot write to ${folder} (${messageOf(error)}). Run the same command with sudo, or give --into a folder ` +
        "of your own and add that to the server's dynamic_library_path.",
    );
  }
}

/** The control file and the SQL scripts. The control file is last, so that it never names a missing script. */
export function scriptNames(): string[] {
  return [...readdirSync(EXTENSION_SOURCE).filter((name) => name.endsWith('.sql')), 'rowcast.control'];
}

/** Builds the extension and puts it where `LOAD 'rowcast'` and `CREATE EXTENSION rowcast` find it. */
export async function installExtension({ pgConfig, into }: InstallOptions = {}): Promise<InstalledExtension> {
  const { library, loader, installation } = await buildExtension({ pgConfig });
  const copies = [
    ...[library, loader].map((from) => ({ from, folder: into ?? installation.libraryFolder, mode: 0o755 })),
    ...scriptNames().map((name) => ({
      from: join(EXTENSION_SOURCE, name),
      folder: into ?? join(installation.shareFolder, 'extension'),
      mode: 0o644,
    })),
  ];
  // The server's account must be able to read them, whatever the installer's umask.
  const umask = process.umask(0o022);
  try {
    for (const { folder } of copies) ensureWritable(folder);
    const files = copies.map(({ from, folder, mode }) => {
      const path = resolve(folder, basename(from));
      // A new file, never new bytes in the old one: running backends have that mapped.
      writeFileAtomically(path, readFileSync(from), mode);
      return path;
    });
    return { version: installation.version, files };
  } finally {
    process.umask(umask);
  }
}
