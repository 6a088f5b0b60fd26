/** Cancels training's statement when DDL waits for it, before the application's queries pile up behind that DDL. */
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { openConnection } from '../connection/hosts.js';
import type { ResolvedParameters } from '../connection/parameters.js';
import { SAFE_SEARCH_PATH } from './connection.js';

const POLL_MS = 150;

export interface Backend {
  readonly pid: number;
  /** Tells servers apart, since a proxy may send the second connection to another one. */
  readonly serverStart: number;
}

export const BACKEND = `pg_backend_pid() AS pid, floor(date_part('epoch', pg_postmaster_start_time())) AS "serverStart"`;

/** Only an exclusive lock conflicts with a reader's. The CONCURRENTLY commands wait for its transaction instead. */
function cancelIfInTheWay({ pid, serverStart }: Backend): string {
  return `SET LOCAL search_path = ${SAFE_SEARCH_PATH}; SET LOCAL ROLE NONE;
    SELECT pg_cancel_backend(${pid}) FROM (SELECT ${BACKEND}) own WHERE "serverStart" = ${serverStart} AND EXISTS (
      SELECT FROM pg_locks WHERE NOT granted AND (mode = 'AccessExclusiveLock' OR locktype = 'virtualxid')
        AND ${pid} = ANY (pg_blocking_pids(pid)))`;
}

export class LockWatch {
  private client?: pg.Client;

  /** `onFailure` is told when the watch cannot do its job. Reading goes on without it. */
  constructor(
    private readonly parameters: ResolvedParameters,
    private readonly onFailure: (error: unknown) => void,
  ) {}

  async open(): Promise<void> {
    try {
      const { client } = await openConnection(this.parameters);
      this.client = client.once('end', () => {
        if (this.client === client) this.client = undefined;
      });
    } catch (error) {
      this.onFailure(error);
    }
  }

  /** Watches until the result is called. That waits for the last poll, lest it cancel a later statement. */
  start(backend: Backend, onCancel: () => void): () => Promise<void> {
    const stop = new AbortController();
    const watching = (async () => {
      while (await sleep(POLL_MS, true, { signal: stop.signal }).catch(() => false)) {
        if (!this.client) await this.open();
        if (!this.client) return;
        const results = (await this.client.query(cancelIfInTheWay(backend))) as unknown as pg.QueryResult[];
        if (results[results.length - 1].rows.length > 0) onCancel();
      }
    })().catch(this.onFailure);
    return () => {
      stop.abort();
      return watching;
    };
  }

  async close(): Promise<void> {
    await this.client?.end();
  }
}
