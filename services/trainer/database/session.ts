/** Training's connection. All its work is in short read-only transactions, which give way to DDL and are retried. */
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { messageOf, RowcastError } from '../../support/errors.js';
import type { Connection } from '../connection/hosts.js';
import { openConnection } from '../connection/hosts.js';
import { resolveParameters } from '../connection/parameters.js';
import { READING_SETTINGS, SAFE_SEARCH_PATH } from './connection.js';
import { cannotRead, fixFor, sqlState } from './failures.js';
import type { Backend } from './lock-watch.js';
import { BACKEND, LockWatch } from './lock-watch.js';

export const DEFAULT_LOCK_WAIT_SECONDS = 30;
export const CATALOG = 'the catalog';
const FIRST_RETRY_MS = 100;
const LAST_RETRY_MS = 3000;

const QUERY_CANCELED = '57014';
const LOCK_NOT_AVAILABLE = '55P03';
const IDLE_IN_TRANSACTION = '25P03';
/** Deadlocks, and a standby's conflicts with recovery. */
const TRANSACTION_ROLLBACK = '40';

// Each of the first three keeps the server from running expressions that other roles wrote: names in their schemas,
// policies, and CHECK constraints. SQL_ASCII text is asked for as it is, since it need not be valid UTF-8.
const SAFE_SETTINGS = `
  SET LOCAL search_path = ${SAFE_SEARCH_PATH};
  SET LOCAL row_security = off;
  SET LOCAL constraint_exclusion = off;
  SET LOCAL max_parallel_workers_per_gather = 0;
  SELECT set_config('client_encoding', 'SQL_ASCII', true) WHERE getdatabaseencoding() = 'SQL_ASCII';
  ${READING_SETTINGS}`;

// READ COMMITTED takes a statement's snapshot after its locks. An older one would see a truncated table as empty.
// The idle timeout frees the locks if this process is suspended between two statements.
const BEGIN = `
  BEGIN ISOLATION LEVEL READ COMMITTED READ ONLY;
  SET LOCAL lock_timeout = '1s';
  SET LOCAL idle_in_transaction_session_timeout = '10s';
  ${SAFE_SETTINGS};
  SELECT ${BACKEND}`;

export interface SessionOptions {
  /** The share of the time, above 0 and up to 1, for which a statement may be running. Default: 1. */
  readonly load?: number;
  /** How many seconds to keep trying a table that is locked, or whose reads are interrupted. */
  readonly lockWait?: number;
  /** False for work that only reads the catalog, and so needs no second connection. */
  readonly watchLocks?: boolean;
  readonly warn?: (message: string) => void;
}

type Work<T> = (client: pg.Client) => Promise<T>;

/** An interruption that another try may get past. */
class Interruption {
  constructor(
    readonly cause: unknown,
    readonly fix: string,
  ) {}
}

const sessions = new WeakMap<pg.Client, ReadSession>();

export class ReadSession {
  /** Runs each `query` as a transaction of this session. */
  readonly client: pg.Client;
  /** Time spent in transactions. */
  serverSeconds = 0;
  private readonly watch?: LockWatch;
  private queue: Promise<unknown> = Promise.resolve();
  private restUntil = 0;
  /** Why the connection ended, if it has. */
  private loss?: unknown;

  private constructor(
    private connection: Connection,
    private readonly options: SessionOptions,
  ) {
    this.adopt(connection);
    this.client = this.clientWith((_text, run) => this.transaction(CATALOG, run));
    if (options.watchLocks === false) return;
    this.watch = new LockWatch(connection.parameters, (error) =>
      options.warn?.(
        'Training cannot give way to DDL, since its second connection failed. Allow this role two connections. ' +
          messageOf(error),
      ),
    );
  }

  static async open(db: string | undefined, options: SessionOptions = {}): Promise<ReadSession> {
    const session = new ReadSession(await openConnection(resolveParameters(db)), options);
    await session.watch?.open();
    return session;
  }

  /** A stand-in for a client, for code that knows only `query`. `around` is given each statement to run. */
  clientWith(around: (text: string, run: Work<unknown>) => Promise<unknown>): pg.Client {
    const query = (config: string | pg.QueryConfig, values?: unknown[]): Promise<unknown> =>
      around(typeof config === 'string' ? config : config.text, (client) => client.query(config, values));
    const client = Object.assign(Object.create(this.connection.client), { query, getTransactionStatus: () => 'I' });
    sessions.set(client, this);
    return client;
  }

  private adopt(connection: Connection): void {
    [this.connection, this.loss] = [connection, undefined];
    connection.client.on('error', (error) => {
      if (this.connection === connection) this.loss ??= error;
    });
  }

  private async begin(): Promise<Backend> {
    const send = async (): Promise<Backend> =>
      ((await this.connection.client.query(BEGIN)) as unknown as pg.QueryResult[]).slice(-1)[0].rows[0];
    try {
      return await send();
    } catch {
      // A server may close a connection that was idle while the model was computed.
      await this.connection.client.end();
      this.adopt(await openConnection(this.connection.parameters));
      return send();
    }
  }

  private async tryOnce<T>(subject: string, work: Work<T>): Promise<T | Interruption> {
    const backend = await this.begin();
    const { client } = this.connection;
    let gaveWay = false;
    const stopWatching = this.watch?.start(backend, () => {
      gaveWay = true;
    });
    const outcome = await work(client).then(
      (result) => ({ result }),
      (error: unknown) => ({ error }),
    );
    await stopWatching?.();
    // A cancel that is still on its way can hit the first ROLLBACK. If both fail, the connection is lost.
    const rollBack = (): Promise<unknown> => client.query('ROLLBACK');
    await rollBack().catch(() => rollBack().catch(() => {}));
    if ('result' in outcome) return outcome.result;

    const error = sqlState(outcome.error) ? outcome.error : (this.loss ?? outcome.error);
    const state = sqlState(error);
    const later = 'Train when that has ended, raise --lock-wait, or leave the table out with --exclude-table.';
    if (gaveWay && state === QUERY_CANCELED) return new Interruption('each read had to give way to DDL', later);
    if (state === LOCK_NOT_AVAILABLE) return new Interruption('another session holds an exclusive lock on it', later);
    if (state === IDLE_IN_TRANSACTION) return new Interruption(error, 'Give training more of the CPU.');
    if (state.startsWith(TRANSACTION_ROLLBACK)) return new Interruption(error, fixFor(error));
    if (state.startsWith('57')) throw cannotRead(subject, error);
    if (this.loss) throw cannotRead(subject, error, 'Check the server and the network, and train again.');
    throw error;
  }

  private async retry<T>(subject: string, work: Work<T>): Promise<T> {
    const { load = 1, lockWait = DEFAULT_LOCK_WAIT_SECONDS } = this.options;
    let deadline: number | undefined;
    for (let pause = FIRST_RETRY_MS; ; pause = Math.min(2 * pause, LAST_RETRY_MS)) {
      if (this.restUntil > performance.now()) await sleep(this.restUntil - performance.now());
      const started = performance.now();
      const result = await this.tryOnce(subject, work).finally(() => {
        const busy = performance.now() - started;
        this.serverSeconds += busy / 1000;
        this.restUntil = started + busy / load;
      });
      if (!(result instanceof Interruption)) return result;
      deadline ??= performance.now() + 1000 * lockWait;
      if (performance.now() >= deadline) throw cannotRead(`${subject} within ${lockWait} s`, result.cause, result.fix);
      await sleep(pause);
    }
  }

  /** `work` may be run again from its start. An error of the server's that no retry can mend is thrown as it is. */
  transaction<T>(subject: string, work: Work<T>): Promise<T> {
    const result = this.queue.then(() => this.retry(subject, work));
    this.queue = result.catch(() => {});
    return result;
  }

  async close(): Promise<void> {
    await Promise.all([this.connection.client.end(), this.watch?.close()]);
  }
}

export async function inReadSession<T>(
  db: string | undefined,
  options: SessionOptions,
  work: (session: ReadSession) => Promise<T>,
): Promise<T> {
  const session = await ReadSession.open(db, options);
  try {
    return await work(session);
  } catch (error) {
    if (!(error instanceof pg.DatabaseError)) throw error;
    throw new RowcastError(`Cannot read ${CATALOG}: ${error.message}. The server's log has the statement that failed.`);
  } finally {
    await session.close();
  }
}

/**
 * Runs `work` under the safe settings, and releases its locks afterwards. `client` is a ReadSession's, or an ordinary
 * one, whose snapshot is then used if it has one.
 */
export async function inSafeTransaction<T>(client: pg.Client, subject: string, work: Work<T>): Promise<T> {
  const session = sessions.get(client);
  if (session) return session.transaction(subject, work);
  const isNested = client.getTransactionStatus() !== 'I';
  await client.query(`${isNested ? 'SAVEPOINT reading' : 'BEGIN READ ONLY'}; ${SAFE_SETTINGS}`);
  try {
    return await work(client);
  } finally {
    await client.query(isNested ? 'ROLLBACK TO reading; RELEASE reading' : 'ROLLBACK');
  }
}
