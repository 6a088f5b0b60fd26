/** The only way from advice to the server: transactions that have timeouts, give way, and are always rolled back. */
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { quoteText } from '../../query/sql/write.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import { openConnection } from '../../trainer/connection/hosts.js';
import { resolveParameters } from '../../trainer/connection/parameters.js';
import { SAFE_SEARCH_PATH } from '../../trainer/database/connection.js';
import { sqlState } from '../../trainer/database/failures.js';
import { BACKEND } from '../../trainer/database/lock-watch.js';
import { OWN_MARK, watchBackend } from './give-way.js';

const QUERY_CANCELED = '57014';
/** A lock that was not granted in time, a deadlock, and a standby's conflict with recovery. */
const IN_THE_WAY = ['55P03', '40P01', '40001'];
const RETRY_PAUSES_MS = [250, 1000];
const CATALOG_TIMEOUT_MS = 30_000;
/** The name under which a prepared statement is tried. It outlives a rollback, so it is dropped by hand. */
export const PREPARED = 'rowcast_advise';

// A wait as long as deadlock_timeout would cancel an autovacuum that holds the lock. The idle timeout frees the locks
// if this process is suspended. The parser that checks each statement reads strings by the standard, so the server must.
const GUARDS = `
  SET LOCAL search_path = ${SAFE_SEARCH_PATH};
  SET LOCAL idle_in_transaction_session_timeout = '15s';
  SET LOCAL statement_timeout = ${CATALOG_TIMEOUT_MS};
  SET LOCAL standard_conforming_strings = on;
  SET LOCAL rowcast.mode = off;
  SELECT ${OWN_MARK} ${BACKEND}, set_config('lock_timeout', least(200, ceil(
    date_part('epoch', current_setting('deadlock_timeout')::interval) * 500))::text, true)`;

/** The time budget is spent, or the user has interrupted the run. */
export class OutOfTime extends Error {}

/** One statement ran past its timeout. The transaction goes on. */
export class TimedOut extends Error {
  constructor(readonly ms: number) {
    super(`it ran for more than ${Math.round(ms)} ms`);
  }
}

export class GaveWay extends Error {
  constructor() {
    super('another session held or needed a lock, and advise gave way');
  }
}

/** A failure that costs one measurement or one fix, and not the run. */
export function isSetback(error: unknown): error is Error {
  if (error instanceof pg.DatabaseError) return error.severity !== 'FATAL';
  return error instanceof TimedOut || error instanceof GaveWay;
}

export interface Trial {
  /** Runs one statement read-only, with the role's own search path, and frees its locks. Cells come as text. */
  read(sql: string, timeoutMs?: number): Promise<pg.QueryArrayResult<(string | null)[]>>;
  /** Runs our own query on the catalog. */
  catalog<Row>(sql: string, values?: readonly unknown[]): Promise<Row[]>;
  /** Runs our own DDL or SET, which holds until the transaction or the enclosing `undoing` ends. */
  change(sql: string): Promise<void>;
  undoing<T>(work: () => Promise<T>): Promise<T>;
  /** `sql` drops something that outlives a rollback. It runs when the result is called, or else as the transaction ends. */
  afterwards(sql: string): () => Promise<void>;
}

export interface SandboxOptions {
  readonly timeoutMs: number;
  readonly interrupt?: AbortSignal;
}

const AS_TEXT = { getTypeParser: () => (text: string) => text };

export class Sandbox {
  private deadline = Number.POSITIVE_INFINITY;

  private constructor(
    private readonly client: pg.Client,
    private readonly watcher: pg.Client,
    readonly options: SandboxOptions,
  ) {}

  static async open(db: string | undefined, options: SandboxOptions): Promise<Sandbox> {
    const { client, parameters } = await openConnection(resolveParameters(db));
    try {
      return new Sandbox(client, (await openConnection(parameters)).client, options);
    } catch (error) {
      await client.end();
      throw new RowcastError(`advise needs a second connection, to give way to DDL. ${messageOf(error)}`);
    }
  }

  async close(): Promise<void> {
    await Promise.all([this.client.end(), this.watcher.end()]);
  }

  startClock(budgetMs: number): void {
    this.deadline = performance.now() + budgetMs;
  }

  get remainingMs(): number {
    return this.options.interrupt?.aborted ? 0 : this.deadline - performance.now();
  }

  /** Gives `work` at most `ms`, and no more than is left. Returns whether it finished. */
  async within(ms: number, work: () => Promise<void>): Promise<boolean> {
    const outer = this.deadline;
    this.deadline = Math.min(outer, performance.now() + ms);
    try {
      await work();
      return true;
    } catch (error) {
      if (error instanceof OutOfTime) return false;
      throw error;
    } finally {
      this.deadline = outer;
    }
  }

  catalog<Row>(sql: string, values?: readonly unknown[]): Promise<Row[]> {
    return this.transaction((trial) => trial.catalog<Row>(sql, values));
  }

  /** `work` starts again if it had to give way. Only with `forDdl` can `change` alter the catalog. */
  async transaction<T>(work: (trial: Trial) => Promise<T>, forDdl = false): Promise<T> {
    for (const pause of RETRY_PAUSES_MS) {
      try {
        return await this.attempt(work, forDdl);
      } catch (error) {
        if (!(error instanceof GaveWay)) throw error;
        await sleep(pause);
      }
    }
    return this.attempt(work, forDdl);
  }

  private async attempt<T>(work: (trial: Trial) => Promise<T>, forDdl: boolean): Promise<T> {
    if (this.remainingMs <= 0) throw new OutOfTime();
    const { client } = this;
    const cleanUp = new Set<string>();
    let stopped: Error | undefined;
    let stopWatch: (() => Promise<void>) | undefined;
    try {
      const begin = `BEGIN ISOLATION LEVEL REPEATABLE READ READ ${forDdl ? 'WRITE' : 'ONLY'}; ${GUARDS};
        SET LOCAL search_path TO DEFAULT; SAVEPOINT whole`;
      const results = (await client.query(begin)) as unknown as pg.QueryResult[];
      stopWatch = watchBackend(this.watcher, results[results.length - 3].rows[0], this.options.interrupt, (failure) => {
        stopped ??= failure ? lostConnection(failure) : new GaveWay();
      });
      return await work(this.trial(() => stopped, cleanUp));
    } finally {
      await stopWatch?.();
      // In one transaction with the work, so that behind a pooler it reaches the same backend.
      const steps = cleanUp.size > 0 ? ['ROLLBACK TO whole', ...cleanUp] : [];
      await client
        .query([...steps, 'ROLLBACK'].join('; '))
        .catch(() => client.query('ROLLBACK'))
        .catch((error) => Promise.reject(lostConnection(error)));
    }
  }

  private trial(stopped: () => Error | undefined, cleanUp: Set<string>): Trial {
    /** `limitMs` is the statement timeout that is in force. */
    const send = async (
      query: string | pg.QueryConfig,
      limitMs = Number.POSITIVE_INFINITY,
    ): Promise<pg.QueryResult> => {
      if (this.options.interrupt?.aborted) throw new OutOfTime();
      const stop = stopped();
      if (stop) throw stop;
      const start = performance.now();
      try {
        return await this.client.query(query);
      } catch (error) {
        if (IN_THE_WAY.includes(sqlState(error))) throw new GaveWay();
        if (sqlState(error) !== QUERY_CANCELED) throw error;
        if (this.remainingMs <= 0) throw new OutOfTime();
        throw performance.now() - start >= limitMs ? new TimedOut(limitMs) : new GaveWay();
      }
    };
    const limit = (ms: number): number => {
      if (this.remainingMs <= 0) throw new OutOfTime();
      return Math.ceil(Math.min(ms, this.remainingMs + 1));
    };
    const undoing = async <T>(work: () => Promise<T>, settings = ''): Promise<T> => {
      await send(`SAVEPOINT part; ${settings}`);
      try {
        return await work();
      } finally {
        // A cancel that lands here leaves the savepoints in doubt, so the transaction starts again.
        await this.client.query('ROLLBACK TO part; RELEASE part').catch(() => Promise.reject(new GaveWay()));
      }
    };
    // The extended protocol takes one statement only, so none can end the transaction and go on.
    const single = (text: string) => ({ text, queryMode: 'extended', rowMode: 'array', types: AS_TEXT });
    return {
      undoing,
      afterwards: (sql) => {
        cleanUp.add(sql);
        return async () => {
          await send(sql);
          cleanUp.delete(sql);
        };
      },
      read: (sql, timeoutMs = this.options.timeoutMs) => {
        const ms = limit(timeoutMs);
        const settings = `SET LOCAL transaction_read_only = on; SET LOCAL statement_timeout = ${ms}`;
        return undoing(() => send(single(sql), ms), settings);
      },
      catalog: (sql, values = []) =>
        undoing(
          async () => (await send({ text: `${sql} ${OWN_MARK}`, values: [...values] })).rows,
          `SET LOCAL search_path = ${SAFE_SEARCH_PATH}; SET LOCAL jit = off; SET LOCAL statement_timeout = ${CATALOG_TIMEOUT_MS}`,
        ),
      change: async (sql) => {
        const ms = limit(Math.max(this.options.timeoutMs, CATALOG_TIMEOUT_MS));
        await send(`SET LOCAL statement_timeout = ${ms}`);
        await send(single(sql), ms);
        await send(`SET LOCAL statement_timeout = ${CATALOG_TIMEOUT_MS}`);
      },
    };
  }
}

export class ConnectionLost extends RowcastError {}

function lostConnection(cause: unknown): ConnectionLost {
  return new ConnectionLost(`The connection to the server was lost (${messageOf(cause)}). Run advise again.`);
}

export type Settings = Readonly<Record<string, string>>;

/** The names are our own, and never the user's. */
export function setLocal(settings: Settings): string[] {
  return Object.entries(settings).map(([name, value]) => `SET LOCAL ${name} = ${quoteText(value)}`);
}
