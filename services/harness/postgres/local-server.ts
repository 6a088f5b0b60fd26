import type { ChildProcess } from 'node:child_process';
import { execFileSync, spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { chmod, chown, mkdtemp, readFile, writeFile } from 'node:fs/promises';
import type { AddressInfo } from 'node:net';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { basename, join } from 'node:path';
import pg from 'pg';
import { buildExtension } from '../../bridge/build.js';
import type { Installation } from '../../bridge/installation.js';
import { findInstallation } from '../../bridge/installation.js';
import { RowcastError } from '../../support/errors.js';
import { connect } from '../../trainer/database/connection.js';

export interface ServerOptions {
  readonly pgConfig?: string;
  /** Lines of postgresql.conf. */
  readonly settings?: Readonly<Record<string, string | number | boolean>>;
  /** Builds the extension and puts it where this server's `LOAD 'rowcast'` finds it. */
  readonly extension?: boolean;
  /** Starts as a read-only standby of the server at this URL, and not as a new cluster. */
  readonly standbyOf?: string;
}

export interface Server {
  /** The database `postgres`, as the superuser `postgres`. */
  readonly url: string;
  /** Returns the new database's URL. */
  createDatabase(name: string): Promise<string>;
  stop(): Promise<void>;
}

export interface LocalServer extends Server {
  readonly installation: Installation;
  /** The end of the server's log. */
  log(): string;
}

const KEPT_LOG_CHARACTERS = 1 << 20;
const PORT_ATTEMPTS = 3;

/**
 * Runs the server until its input closes, then removes its folder. The pipe closes however this process
 * ends, SIGKILL included, so nothing is left behind and no signal handler is needed.
 */
const SUPERVISOR = `
  trap '' PIPE
  trap 'cd / && rm -rf "$FOLDER"' EXIT
  if [ -n "$PRIMARY" ]; then "$BIN/pg_basebackup" -d "$PRIMARY" -D data -R -N -c fast
  else "$BIN/initdb" -D data -U postgres --pwfile=password -A password -E UTF8 --no-locale -N >/dev/null
  fi || exit
  cat settings >> data/postgresql.conf && cp access data/pg_hba.conf || exit
  exec 3<&0
  "$BIN/postgres" -D data &
  server=$!
  { read -r _ <&3; kill -QUIT $server; } >/dev/null 2>&1 &
  reader=$!
  wait $server
  kill $reader 2>/dev/null`;

/** The superuser has a password, since other users of the machine can reach the port. */
const ACCESS = `
host all,replication postgres 127.0.0.1/32 password
host all all 127.0.0.1/32 trust
`;

/** PostgreSQL refuses to run as root. */
export function serverAccount(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const id = (flag: string): number => Number(execFileSync('id', [flag, 'nobody'], { encoding: 'utf8' }));
  return { uid: id('-u'), gid: id('-g') };
}

export async function freePort(): Promise<number> {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address() as AddressInfo;
  await once(probe.close(), 'close');
  return port;
}

function configuration(folder: string, port: number, settings: ServerOptions['settings']): string {
  const all = {
    listen_addresses: '127.0.0.1',
    port,
    unix_socket_directories: '',
    dynamic_library_path: `${folder}:$libdir`,
    fsync: false,
    full_page_writes: false,
    ...settings,
  };
  const quote = (value: unknown): string => `'${String(value).replace(/['\\]/g, '$&$&')}'`;
  return Object.entries(all)
    .map(([name, value]) => `${name} = ${quote(value)}\n`)
    .join('');
}

/** Creates a database on the server at `url`, and returns its URL. */
export async function createDatabase(url: string, name: string): Promise<string> {
  const client = await connect(url);
  await client.query(`CREATE DATABASE ${pg.escapeIdentifier(name)}`).finally(() => client.end());
  return new URL(`/${encodeURIComponent(name)}`, url).href;
}

function watchLog(supervisor: ChildProcess): { ready: Promise<boolean>; log: () => string } {
  let log = '';
  const ready = new Promise<boolean>((resolve) => {
    let starting = true;
    supervisor.stderr?.setEncoding('utf8').on('data', (text: string) => {
      log = log.length > 2 * KEPT_LOG_CHARACTERS ? log.slice(-KEPT_LOG_CHARACTERS) + text : log + text;
      if (starting && /ready to accept (read.only )?connections/.test(log)) {
        starting = false;
        resolve(true);
      }
    });
    supervisor.on('error', (error) => {
      log += error.message;
    });
    supervisor.on('close', () => resolve(false));
  });
  return { ready, log: () => log };
}

async function launch(
  installation: Installation,
  library: string | undefined,
  options: ServerOptions,
): Promise<LocalServer> {
  const account = serverAccount();
  // Root's own temporary folder may be closed to the server's account.
  const folder = await mkdtemp(join(account ? '/tmp' : tmpdir(), 'rowcast-postgres-'));
  const port = await freePort();
  const password = options.standbyOf ? new URL(options.standbyOf).password : randomBytes(12).toString('hex');
  const files = { password, access: ACCESS, settings: configuration(folder, port, options.settings) };
  const copied = library ? { [basename(library)]: await readFile(library) } : {};
  for (const [name, content] of Object.entries({ ...files, ...copied })) {
    await writeFile(join(folder, name), content);
    await chmod(join(folder, name), 0o644);
  }
  if (account) await chown(folder, account.uid, account.gid);

  const supervisor = spawn('/bin/sh', ['-c', SUPERVISOR], {
    ...account,
    cwd: folder,
    detached: true,
    stdio: ['pipe', 'ignore', 'pipe'],
    env: {
      PATH: process.env.PATH,
      LC_ALL: 'C',
      BIN: installation.binFolder,
      FOLDER: folder,
      PRIMARY: options.standbyOf,
    },
  });
  const closed = new Promise<void>((resolve) => supervisor.on('close', () => resolve()));
  const { ready, log } = watchLog(supervisor);
  if (!(await ready)) throw new RowcastError(`PostgreSQL ${installation.version} did not start:\n${log().trim()}`);

  const url = `postgres://postgres:${password}@127.0.0.1:${port}/postgres`;
  const stop = (): Promise<void> => {
    supervisor.stdin.destroy();
    return closed;
  };
  return { url, installation, log, stop, createDatabase: (name) => createDatabase(url, name) };
}

/** Starts a throwaway PostgreSQL from this machine's binaries. It lives until `stop`, or until this process ends. */
export async function startLocalServer(options: ServerOptions = {}): Promise<LocalServer> {
  const installation = await findInstallation(options.pgConfig);
  const library = options.extension ? (await buildExtension(installation)).library : undefined;
  for (let attempt = 1; ; attempt++) {
    try {
      return await launch(installation, library, options);
    } catch (error) {
      // Another process can take the port between our probe and the server's start.
      const lostPort = error instanceof RowcastError && error.message.includes('could not bind');
      if (!lostPort || attempt === PORT_ATTEMPTS) throw error;
    }
  }
}
