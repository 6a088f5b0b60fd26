/** A server on a private copy of an installation, so that `enable` may write to its folders. It has no TCP port. */
import { execFile } from 'node:child_process';
import * as fs from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { findInstallation } from '../../../services/bridge/installation.js';
import { serverAccount } from '../../../services/harness/postgres/local-server.js';
import { connect } from '../../../services/trainer/database/connection.js';

const run = promisify(execFile);

/** The rows of the last statement, in a session of its own. */
export async function query(url: string, sql: string) {
  const client = await connect(url);
  const results = await client.query(sql).finally(() => client.end());
  return [results].flat().at(-1)?.rows ?? [];
}

/** Links to every file but Rowcast's own. */
function mirror(from: string, to: string): void {
  fs.mkdirSync(to, { recursive: true, mode: 0o755 });
  for (const entry of fs.readdirSync(from, { withFileTypes: true })) {
    if (/^(rowcast|plugins$|bitcode$)/.test(entry.name)) continue;
    if (entry.isDirectory()) mirror(join(from, entry.name), join(to, entry.name));
    else if (!fs.existsSync(join(to, entry.name))) fs.symlinkSync(join(from, entry.name), join(to, entry.name));
  }
}

/** PostgreSQL finds its files relative to its program, so the folders keep their places under `root`. */
export async function copyInstallation(root: string, pgConfig?: string) {
  const real = await findInstallation(pgConfig);
  const [bin, lib, share] = [real.binFolder, real.libraryFolder, real.shareFolder].map((path) => join(root, path));
  for (const folder of [real.binFolder, real.libraryFolder, real.shareFolder]) mirror(folder, join(root, folder));
  for (const program of ['postgres', 'initdb', 'pg_ctl', 'pg_config']) fs.rmSync(join(bin, program), { force: true });
  for (const program of ['postgres', 'initdb', 'pg_ctl']) {
    fs.copyFileSync(join(real.binFolder, program), join(bin, program));
  }
  const moved = [real.libraryFolder, real.shareFolder].map((path) => `-e 's|^${path}$|${root}&|'`).join(' ');
  fs.writeFileSync(join(bin, 'pg_config'), `#!/bin/sh\n'${real.pgConfig}' "$@" | sed ${moved}\n`, { mode: 0o755 });
  return { bin, lib, share, major: real.major };
}

export type PrivateServer = Awaited<ReturnType<typeof startPrivateServer>>;

/** Starts a new cluster in the new folder `folder`, or with `standbyOf`, a base backup of that server. */
export async function startPrivateServer(
  bin: string,
  folder: string,
  { settings = '', standbyOf }: { settings?: string; standbyOf?: string } = {},
) {
  const account = serverAccount();
  const data = join(folder, 'data');
  fs.mkdirSync(folder, { mode: 0o755 });
  if (account) fs.chownSync(folder, account.uid, account.gid);
  const tool = (program: string, ...args: string[]) =>
    run(join(bin, program), args, { ...account, cwd: folder, env: { PATH: process.env.PATH, LC_ALL: 'C' } });
  const control = (...args: string[]) => tool('pg_ctl', '-D', data, '-l', join(folder, 'log'), '-w', ...args);

  if (standbyOf) await tool('pg_basebackup', '-d', standbyOf, '-D', data, '-R', '-N', '-c', 'fast');
  else await tool('initdb', '-D', data, '-U', 'postgres', '-A', 'trust', '-E', 'UTF8', '--no-locale', '-N');
  const own = `listen_addresses = ''\nport = 5432\nunix_socket_directories = '${folder}'\nfsync = off\n`;
  fs.appendFileSync(join(data, 'postgresql.conf'), own + settings);
  await control('start');
  return {
    data,
    tool,
    url: (database: string, user = 'postgres') =>
      `postgres://${user}@/${encodeURIComponent(database)}?host=${folder}&port=5432`,
    log: () => fs.readFileSync(join(folder, 'log'), 'utf8'),
    start: () => control('start'),
    restart: () => control('-m', 'fast', 'restart'),
    stop: () => control('-m', 'immediate', 'stop').catch(() => {}),
  };
}
