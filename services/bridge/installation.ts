import { execFile } from 'node:child_process';
import { existsSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { messageOf, RowcastError } from '../support/errors.js';

const OLDEST_MAJOR = 13;

/** One PostgreSQL on this machine, as its pg_config describes it. */
export interface Installation {
  readonly pgConfig: string;
  /** Such as `15.20`. */
  readonly version: string;
  readonly major: number;
  readonly binFolder: string;
  readonly libraryFolder: string;
  readonly shareFolder: string;
  readonly headerFolder: string;
}

/** Distributions keep each major's programs off the PATH. The newest comes first. */
function packagedPgConfigs(): string[] {
  const under = (parent: string, pattern: RegExp): string[] =>
    (existsSync(parent) ? readdirSync(parent) : [])
      .filter((name) => pattern.test(name))
      .sort((a, b) => b.localeCompare(a, 'en', { numeric: true }))
      .map((name) => join(parent, name, 'bin', 'pg_config'));
  return [...under('/usr/lib/postgresql', /^\d+$/), ...under('/usr', /^pgsql-\d+$/)].filter(existsSync);
}

async function describe(pgConfig: string): Promise<Installation> {
  const flags = ['--version', '--bindir', '--pkglibdir', '--sharedir', '--includedir-server'];
  const { stdout } = await promisify(execFile)(pgConfig, flags, { timeout: 10_000 });
  const [title, binFolder, libraryFolder, shareFolder, headerFolder] = stdout.trim().split('\n');
  const version = /^PostgreSQL (\d\S*)/.exec(title)?.[1];
  if (!version || !headerFolder) throw new Error('it does not answer as pg_config does');
  const major = Number.parseInt(version, 10);
  if (major < OLDEST_MAJOR) throw new Error(`it is PostgreSQL ${version}, and Rowcast needs ${OLDEST_MAJOR} or later`);
  return { pgConfig, version, major, binFolder, libraryFolder, shareFolder, headerFolder };
}

/** The installation of `pgConfig` or $PG_CONFIG; without either, the first one found that has a server. */
export async function findInstallation(pgConfig = process.env.PG_CONFIG || undefined): Promise<Installation> {
  if (pgConfig !== undefined) {
    return describe(pgConfig).catch((error: unknown) => {
      throw new RowcastError(
        `Cannot use "${pgConfig}": ${messageOf(error).trim()}. Give the path of the server's pg_config program.`,
      );
    });
  }
  for (const candidate of ['pg_config', ...packagedPgConfigs()]) {
    const found = await describe(candidate).catch(() => undefined);
    if (found && existsSync(join(found.binFolder, 'postgres'))) return found;
  }
  throw new RowcastError(
    `No PostgreSQL server ${OLDEST_MAJOR} or later was found. Install one (Debian, Ubuntu: ` +
      'sudo apt-get install postgresql postgresql-server-dev-all), or set PG_CONFIG to its pg_config.',
  );
}
