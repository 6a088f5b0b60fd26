import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { cp, mkdir, mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { availableParallelism, tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { writeFileAtomically } from '../support/atomic-file.js';
import { messageOf, RowcastError } from '../support/errors.js';
import { cachePath, packagePath } from '../support/package-files.js';
import type { Installation } from './installation.js';
import { findInstallation } from './installation.js';

export const EXTENSION_SOURCE = packagePath('services', 'bridge', 'extension');

export interface BuiltExtension {
  /** The path of the shared library. */
  readonly library: string;
  readonly installation: Installation;
}

function libraryName({ major }: Installation): string {
  return process.platform === 'darwin' && major >= 16 ? 'rowcast.dylib' : 'rowcast.so';
}

async function sourceFiles(): Promise<string[]> {
  return (await readdir(EXTENSION_SOURCE, { recursive: true }))
    .filter((name) => /\.[ch]$|^Makefile$/.test(name))
    .sort();
}

async function fingerprint(installation: Installation, files: readonly string[]): Promise<string> {
  const hash = createHash('sha256').update(`${process.arch} ${installation.headerFolder}`);
  for (const name of files) hash.update(name).update(await readFile(join(EXTENSION_SOURCE, name)));
  return hash.digest('hex').slice(0, 16);
}

/** Builds in a temporary folder: the package may be read-only, and make cannot handle spaces in paths. */
async function compile(installation: Installation, files: readonly string[]): Promise<Buffer> {
  const folder = await mkdtemp(join(tmpdir(), 'rowcast-build-'));
  try {
    for (const name of files) await cp(join(EXTENSION_SOURCE, name), join(folder, name));
    const pgConfig = installation.pgConfig.includes('/') ? resolve(installation.pgConfig) : installation.pgConfig;
    const flags = ['-s', `-j${availableParallelism()}`, `PG_CONFIG=${pgConfig}`];
    await promisify(execFile)('make', [...flags, libraryName(installation)], { cwd: folder });
    return await readFile(join(folder, libraryName(installation)));
  } catch (error) {
    throw new RowcastError(
      `The extension did not build for PostgreSQL ${installation.version}. It needs make and a C compiler ` +
        `(Debian, Ubuntu: sudo apt-get install make gcc).\n${messageOf(error).trim()}`,
    );
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

/** Compiles the extension with PGXS, or finds it in the cache from an earlier build of the same source. */
export async function buildExtension(options: { readonly pgConfig?: string } = {}): Promise<BuiltExtension> {
  const installation = await findInstallation(options.pgConfig);
  const { version, major, headerFolder } = installation;
  if (!existsSync(join(headerFolder, 'postgres.h'))) {
    throw new RowcastError(
      `PostgreSQL ${version}'s server headers are not in ${headerFolder}. Install them (Debian, Ubuntu: ` +
        `sudo apt-get install postgresql-server-dev-${major}; Red Hat: sudo dnf install postgresql${major}-devel).`,
    );
  }
  const files = await sourceFiles();
  const library = cachePath(
    'extension',
    `${version}-${await fingerprint(installation, files)}`,
    libraryName(installation),
  );
  if (!existsSync(library)) {
    const compiled = await compile(installation, files);
    await mkdir(dirname(library), { recursive: true }).catch((error: unknown) => {
      throw new RowcastError(`Cannot keep the build (${messageOf(error)}). Set ROWCAST_CACHE to a writable folder.`);
    });
    writeFileAtomically(library, compiled, 0o755);
  }
  return { library, installation };
}
