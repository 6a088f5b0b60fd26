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

/** Builds the extension and puts it where `LOAD 'rowcast'` and `CREATE EXTENSION rowcast` find it. */
export async function installExtension({ pgConfig, into }: InstallOptions = {}): Promise<InstalledExtension> {
  const { library, installation } = await buildExtension({ pgConfig });
  const scripts = readdirSync(EXTENSION_SOURCE).filter((name) => /\.(control|sql)$/.test(name));
  const copies = [
    { from: library, folder: into ?? installation.libraryFolder, mode: 0o755 },
    ...scripts.map((name) => ({
      from: join(EXTENSION_SOURCE, name),
      folder: into ?? join(installation.shareFolder, 'extension'),
      mode: 0o644,
    })),
  ];
  for (const { folder } of copies) ensureWritable(folder);

  // The server's account must be able to read them, whatever the installer's umask.
  const umask = process.umask(0o022);
  try {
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
