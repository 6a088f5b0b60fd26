import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { cp, mkdir, mkdtemp, readdir, readFile, rm } from 'node:fs/promises';
import { availableParallelism, tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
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
  /** The path of the small library that `rowcast enable` preloads. */
  readonly loader: string;
  readonly installation: Installation;
}

export function libraryNames({ major }: Pick<Installation, 'major'>): { library: string; loader: string } {
  const suffix = process.platform === 'darwin' && major >= 16 ? 'dylib' : 'so';
  return { library: `rowcast.${suffix}`, loader: `rowcast_loader.${suffix}` };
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
async function compile(installation: Installation, files: readonly string[]): Promise<Buffer[]> {
  const { library, loader } = libraryNames(installation);
  const targets = [library, join('loader', loader)];
  const folder = await mkdtemp(join(tmpdir(), 'rowcast-build-'));
  try {
    for (const name of files) await cp(join(EXTENSION_SOURCE, name), join(folder, name));
    const pgConfig = installation.pgConfig.includes('/') ? resolve(installation.pgConfig) : installation.pgConfig;
    const flags = ['-s', `-j${availableParallelism()}`, `PG_CONFIG=${pgConfig}`];
    await promisify(execFile)('make', [...flags, ...targets], { cwd: folder });
    return await Promise.all(targets.map((target) => readFile(join(folder, target))));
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
  const folder = cachePath('extension', `${version}-${await fingerprint(installation, files)}`);
  const names = libraryNames(installation);
  const [library, loader] = [join(folder, names.library), join(folder, names.loader)];
  if (!existsSync(library) || !existsSync(loader)) {
    const compiled = await compile(installation, files);
    await mkdir(folder, { recursive: true }).catch((error: unknown) => {
      throw new RowcastError(`Cannot keep the build (${messageOf(error)}). Set ROWCAST_CACHE to a writable folder.`);
    });
    for (const [i, path] of [library, loader].entries()) writeFileAtomically(path, compiled[i], 0o755);
  }
  return { library, loader, installation };
}
