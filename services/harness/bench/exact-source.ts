/**
 * Answers the planner with true row counts. Counting is slow, so it is done apart: the source first only notes
 * what it is asked, then `countAll` counts, and from then on an answer is a look-up.
 */
import { createHash } from 'node:crypto';
import type pg from 'pg';
import type { Estimates, Query, TableSet } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import { qualifiedName } from '../../query/schema.js';
import { subplansOf } from '../../query/subplans.js';
import { queryToSql } from '../../query/to-sql.js';
import { RowcastError } from '../../support/errors.js';
import { readSchema } from '../../trainer/database/catalog.js';
import { attempt, inSnapshot } from '../../trainer/database/connection.js';
import type { Counter } from '../../trainer/labels/counter.js';
import { createCounter } from '../../trainer/labels/counter.js';
import type { CountCache } from './count-cache.js';

const PROGRESS_INTERVAL_MS = 10_000;

interface Subplan {
  readonly query: Query;
  readonly set: TableSet;
}

/** Undefined where a clause has no text. Unlike the request, the text is the same after an ANALYZE. */
function textOf({ query, set }: Subplan): string | undefined {
  try {
    return queryToSql(query, set);
  } catch (error) {
    if (error instanceof RowcastError) return undefined;
    throw error;
  }
}

async function contentsOf(client: pg.Client, table: string): Promise<unknown> {
  const sql = `SELECT count(*), sum(hashtextextended(ROW(t.*)::text, 0)), current_setting('TimeZone'),
    (SELECT datcollate FROM pg_database WHERE datname = current_database()) FROM ${table} t`;
  const read = await attempt(client, () => client.query(sql));
  return read instanceof Error ? undefined : read.rows[0];
}

export interface CountOptions {
  readonly url?: string;
  readonly cache: CountCache;
  /** For each count that the server has to make. */
  readonly timeoutMs: number;
  readonly progress: (message: string) => void;
}

export class ExactSource {
  private readonly asked = new Map<string, Subplan>();
  private readonly counts = new Map<string, number>();
  private readonly answers = new Map<string, Estimates>();
  private withoutText = 0;
  private askedBeforeCounting = 0;

  /** Sub-plans first asked for after the counting, as happens when a constant comes from now(). */
  get late(): number {
    return this.asked.size - this.askedBeforeCounting;
  }

  estimate(query: Query): Estimates {
    const request = JSON.stringify(query);
    const answer = this.answers.get(request) ?? this.lookUp(query);
    this.answers.set(request, answer);
    return answer;
  }

  private lookUp(query: Query): Estimates {
    const subplans = subplansOf(query).sets.flatMap((set) => {
      const text = textOf({ query, set });
      if (text === undefined) this.withoutText++;
      else this.asked.set(text, { query, set });
      const rows = text === undefined ? undefined : this.counts.get(text);
      return rows === undefined ? [] : [{ tables: set, rows: Math.max(1, rows) }];
    });
    return { subplans };
  }

  /** Counts, in one snapshot, every sub-plan that was asked for so far. */
  async countAll({ url, cache, timeoutMs, progress }: CountOptions): Promise<void> {
    let [cached, reportedAt] = [0, Date.now()];
    await inSnapshot(url, async (client) => {
      const contents = new Map<string, unknown>();
      let counter: Counter | undefined;
      for (const [text, { query, set }] of this.asked) {
        const tables = tablesIn(set).map((table) => qualifiedName(query.tables[table]));
        for (const table of tables) if (!contents.has(table)) contents.set(table, await contentsOf(client, table));
        const states = tables.map((table) => contents.get(table));
        const key = createHash('sha256')
          .update(JSON.stringify([text, states]))
          .digest('hex');
        let rows = cache.get(key);
        if (rows !== undefined) cached++;
        else {
          counter ??= createCounter(client, await readSchema(client));
          rows = await countWithin(client, timeoutMs, counter, { query, set });
          if (rows !== undefined && !states.includes(undefined)) cache.set(key, rows);
        }
        if (rows !== undefined) this.counts.set(text, rows);
        if (Date.now() - reportedAt < PROGRESS_INTERVAL_MS) continue;
        reportedAt = Date.now();
        progress(`Exact counts: ${this.counts.size} of ${this.asked.size} sub-plans`);
      }
    });
    this.answers.clear();
    this.askedBeforeCounting = this.asked.size;
    const missing = this.asked.size - this.counts.size + this.withoutText;
    const rest = missing > 0 ? `; ${missing} could not be counted, and keep PostgreSQL's estimates` : '';
    progress(`Exact counts: ${this.counts.size} sub-plans, ${cached} of them from the cache${rest}.`);
  }
}

async function countWithin(
  client: pg.Client,
  timeoutMs: number,
  counter: Counter,
  { query, set }: Subplan,
): Promise<number | undefined> {
  const rows = await attempt(client, async () => {
    await client.query(`SET LOCAL statement_timeout = ${timeoutMs}`);
    return counter.countQuery(query, set);
  });
  await client.query('SET LOCAL statement_timeout = 0');
  return rows instanceof Error ? undefined : rows;
}
