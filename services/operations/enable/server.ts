/** Connects to the server as a superuser, makes sure that it runs on this machine, and reads where its files are. */
import { createHash } from 'node:crypto';
import { existsSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { RowcastError } from '../../support/errors.js';
import type { Account } from './accounts.js';
import { accountOf, actingAs, asAccount, findAccount } from './accounts.js';
import { readBytes } from './files.js';
import type { Login } from './login.js';
import { logIn, openSession } from './login.js';

const RELOAD_TIMEOUT_MS = 10_000;

const MANAGED_SERVER =
  'A managed server cannot load the extension. If it offers pg_hint_plan, "rowcast train" and "rowcast hints" ' +
  'give it the counts as hints.';

const FACTS = `
  SELECT d.oid, d.datname AS name, pg_is_in_recovery() AS "isStandby", pg_read_file('postmaster.pid') AS "lockFile",
    (SELECT system_identifier::text FROM pg_control_system()),
    (SELECT json_object_agg(name, setting) FROM pg_config()) AS folders,
    (SELECT json_object_agg(name, setting) FROM pg_settings) AS settings
  FROM pg_database d WHERE datname = current_database()`;

export interface Server {
  /** A superuser's session in the database, from before any change. */
  readonly client: pg.Client;
  readonly database: { readonly oid: number; readonly name: string };
  readonly major: number;
  readonly isStandby: boolean;
  /** The system identifier, which a primary and its standbys share. */
  readonly cluster: string;
  /** Tells this server from all others on the machine, its own standbys included. */
  readonly id: string;
  /** The account that the server runs as. */
  readonly account: Account;
  readonly binFolder: string;
  readonly libraryFolder: string;
  readonly shareFolder: string;
  /** As `client` saw them when it connected. */
  readonly settings: Readonly<Record<string, string>>;
  /** Runs `work`, which may connect to `db` as the superuser. */
  withLogin<T>(work: (db: string | undefined) => Promise<T>): Promise<T>;
}

/** The server is local if its lock file, which holds its process id and start time, is the same file here. */
function localAccount(dataFolder: string, lockFile: string, command: string): Account {
  const path = join(dataFolder, 'postmaster.pid');
  try {
    const { uid, gid } = statSync(path);
    // PostgreSQL never runs as root, so a lock file of root's is a link to some other file.
    const account = accountOf(uid, findAccount(uid)?.gid ?? gid);
    if (uid !== 0 && asAccount(account, () => readBytes(path)).toString() === lockFile) return account;
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EACCES') {
      throw new RowcastError(`This account may not read ${dataFolder}. Run "rowcast ${command}" with sudo.`);
    }
  }
  throw new RowcastError(
    `The server runs on another machine or in a container. Install Rowcast there, and run "rowcast ${command}" ` +
      'there. To run the daemon apart from the server, see docs/operating/deployment.md.',
  );
}

/** These answers end up in paths, in files and in a URL, and the server's account can make the server say anything. */
function checkAnswers({ database, major, libraryFolder, shareFolder, settings }: Server): void {
  const paths = [libraryFolder, shareFolder, settings.config_file, settings.hba_file, settings.data_directory];
  const isInstallation =
    ['so', 'dylib'].some((suffix) => existsSync(join(libraryFolder, `plpgsql.${suffix}`))) &&
    existsSync(join(shareFolder, 'extension', 'plpgsql.control'));
  if (!isInstallation) {
    throw new RowcastError(`${libraryFolder} and ${shareFolder} are not PostgreSQL's folders here. Check the server.`);
  }
  const areNumbers = [database.oid, major, settings.port].every((value) => /^\d+$/.test(String(value)));
  if (!areNumbers || paths.some((path) => /\p{Cc}/u.test(path))) {
    throw new RowcastError("One of the server's paths has a control character, or its port is no number. Mend that.");
  }
}

async function describe(client: pg.Client, login: Login, command: string): Promise<Server> {
  const [session] = (
    await client.query(`SELECT current_user AS name, current_setting('is_superuser') = 'on' AS "isSuperuser",
      current_setting('server_version_num')::int / 10000 AS major`)
  ).rows;
  if (session.major < 13) {
    throw new RowcastError(`PostgreSQL ${session.major} is too old. Upgrade to 13 or later, or use "rowcast hints".`);
  }
  if (!session.isSuperuser) {
    throw new RowcastError(
      `Role "${session.name}" is not a superuser. Connect as one, on the server's own machine. ${MANAGED_SERVER}`,
    );
  }
  const { oid, name, isStandby, lockFile, system_identifier, folders, settings } = (await client.query(FACTS)).rows[0];
  return {
    client,
    database: { oid, name },
    major: session.major,
    isStandby,
    cluster: system_identifier,
    id: createHash('sha256').update(`${system_identifier} ${settings.data_directory}`).digest('hex').slice(0, 8),
    account: localAccount(settings.data_directory, lockFile, command),
    binFolder: folders.BINDIR,
    libraryFolder: folders.PKGLIBDIR,
    shareFolder: folders.SHAREDIR,
    settings,
    withLogin: (work) => actingAs(login.account, () => work(login.db)),
  };
}

export async function withServer<T>(
  db: string | undefined,
  command: 'enable' | 'disable' | 'page',
  work: (server: Server) => Promise<T>,
): Promise<T> {
  const { client, login } = await logIn(db);
  try {
    const server = await describe(client, login, command);
    checkAnswers(server);
    return await work(server);
  } finally {
    await client.end();
  }
}

/** Runs `work` in a new session, which has the libraries and settings that sessions get now. */
export function inNewSession<T>(server: Server, work: (client: pg.Client) => Promise<T>): Promise<T> {
  return server.withLogin(async (db) => {
    const client = await openSession({ db });
    return work(client).finally(() => client.end());
  });
}

/** Has the server read its configuration again, and waits until new sessions have it. */
export async function reloadConfiguration(server: Server): Promise<void> {
  const { rows } = await server.client.query('SELECT clock_timestamp()::text AS asked, pg_reload_conf()');
  const isReloaded = async (client: pg.Client): Promise<boolean> =>
    (await client.query('SELECT WHERE pg_conf_load_time() >= $1', [rows[0].asked])).rowCount === 1;
  for (const deadline = Date.now() + RELOAD_TIMEOUT_MS; !(await inNewSession(server, isReloaded)); await sleep(50)) {
    if (Date.now() > deadline) {
      throw new RowcastError(
        "The server did not reload its configuration. Mend the error that the server's log names.",
      );
    }
  }
}
