/** Counts sub-plans in one snapshot and within a budget: from the cache, then in memory, and last inside PostgreSQL. */
import { createHash } from 'node:crypto';
import { setImmediate } from 'node:timers/promises';
import type pg from 'pg';
import type { Query, TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import { qualifiedName } from '../../../query/schema.js';
import { readSchema } from '../../../trainer/database/catalog.js';
import { attempt, inSnapshot } from '../../../trainer/database/connection.js';
import { createCounter } from '../../../trainer/labels/counter.js';
import { BlockReader } from './block-reader.js';
import type { CountCache } from './count-cache.js';
import { Forecast, formatWait, planWork } from './forecast.js';
import { SubplanCounter } from './subplan-counter.js';
import { tableVersion } from './table-version.js';

const PROGRESS_INTERVAL_MS = 10_000;

export interface Subplan {
  readonly query: Query;
  readonly set: TableSet;
  /** The statement that would count it. */
  readonly text: string;
}

export interface CountOptions {
  readonly url?: string;
  readonly cache: CountCache;
  /** For each statement that the server has to run. */
  readonly timeoutMs: number;
  /** For all the counting. Checking the cache is not part of it. */
  readonly budgetMs: number;
  readonly progress: (message: string) => void;
}

export interface Counts {
  /** By the sub-plan's text. */
  readonly rows: ReadonlyMap<string, number>;
  readonly cached: number;
  readonly isOverBudget: boolean;
}

interface Pending extends Subplan {
  /** Absent when the count must not be cached. */
  readonly key?: string;
}

class Counting {
  readonly rows = new Map<string, number>();
  private deadline = Infinity;
  private reportedAt = performance.now();

  constructor(
    private readonly client: pg.Client,
    private readonly options: CountOptions,
    private readonly total: number,
  ) {}

  get msLeft(): number {
    return this.deadline - performance.now();
  }

  /** Returns the sub-plans that the cache lacks, and starts the budget's clock. */
  async fromCache(subplans: readonly Subplan[]): Promise<Pending[]> {
    const versions = new Map<string, string | undefined>();
    const pending: Pending[] = [];
    for (const subplan of subplans) {
      const tables = tablesIn(subplan.set).map((table) => qualifiedName(subplan.query.tables[table]));
      for (const table of tables) if (!versions.has(table)) versions.set(table, await tableVersion(this.client, table));
      const own = tables.map((table) => versions.get(table));
      const hash = createHash('sha256').update(JSON.stringify([subplan.text, own]));
      const key = own.includes(undefined) ? undefined : hash.digest('hex');
      const rows = key === undefined ? undefined : this.options.cache.get(key);
      if (rows === undefined) pending.push({ ...subplan, key });
      else this.rows.set(subplan.text, rows);
    }
    this.reportedAt = performance.now();
    this.deadline = this.reportedAt + this.options.budgetMs;
    return pending;
  }

  private keep({ text, key }: Pending, rows: number): void {
    this.rows.set(text, rows);
    if (key !== undefined) this.options.cache.set(key, rows);
  }

  /** Also lets a signal's handler run during long counting. */
  private async report(msToGo: number): Promise<void> {
    await setImmediate();
    if (performance.now() - this.reportedAt < PROGRESS_INTERVAL_MS) return;
    this.reportedAt = performance.now();
    const wait = formatWait(Math.min(msToGo, this.msLeft));
    this.options.progress(`Exact counts: ${this.rows.size} of ${this.total} sub-plans, about ${wait} left`);
  }

  private limited<T>(work: () => Promise<T>): Promise<T | Error> {
    return attempt(this.client, async () => {
      const limit = Math.max(1, Math.ceil(Math.min(this.options.timeoutMs, this.msLeft)));
      await this.client.query(`SET LOCAL statement_timeout = ${limit}`);
      const done = await work();
      await this.client.query('SET LOCAL statement_timeout = 0');
      return done;
    });
  }

  async inMemory(pending: readonly Pending[]): Promise<void> {
    const { client, options } = this;
    const work = planWork(pending);
    const forecast = new Forecast(work);
    const over = forecast.msLeft > options.budgetMs ? `; the budget is ${formatWait(options.budgetMs)}` : '';
    options.progress(
      `Counting ${pending.length} sub-plans exactly will take about ${formatWait(forecast.msLeft)}${over}.`,
    );
    const reader = new BlockReader(client, (text) =>
      this.limited(
        async () =>
          (await client.query({ text, rowMode: 'array', queryMode: 'extended' } as pg.QueryArrayConfig)).rows[0],
      ),
    );
    for (const { query, subplans, tables, readMs, msPerSubplan } of work) {
      if (this.msLeft <= 0) return;
      const counter = new SubplanCounter(await reader.read(query, tables));
      forecast.advance(readMs);
      for (const subplan of counter.inOrder(subplans)) {
        if (this.msLeft <= 0) return;
        const rows = counter.count(subplan.set);
        if (rows !== undefined) this.keep(subplan, rows);
        forecast.advance(msPerSubplan);
        await this.report(forecast.msLeft);
      }
    }
  }

  /** Small sub-plans go first. One that timed out rules out those of its block that include it. */
  async inServer(pending: readonly Pending[]): Promise<void> {
    const counter = createCounter(this.client, await readSchema(this.client), 0);
    const failed: Pending[] = [];
    const startedAt = performance.now();
    const bySize = pending.toSorted((a, b) => tablesIn(a.set).length - tablesIn(b.set).length);
    for (const [done, subplan] of bySize.entries()) {
      const { query, set } = subplan;
      if (this.msLeft <= 0) return;
      if (failed.some((other) => other.query === query && (other.set & ~set) === 0)) continue;
      const rows = await this.limited(() => counter.countQuery(query, set));
      if (typeof rows === 'number') this.keep(subplan, rows);
      else failed.push(subplan);
      await this.report(((performance.now() - startedAt) / (done + 1)) * (pending.length - done - 1));
    }
  }
}

export function countSubplans(subplans: readonly Subplan[], options: CountOptions): Promise<Counts> {
  return inSnapshot(options.url, async (client) => {
    const counting = new Counting(client, options, subplans.length);
    const pending = await counting.fromCache(subplans);
    const left = (): Pending[] => pending.filter(({ text }) => !counting.rows.has(text));
    if (pending.length > 0 && counting.msLeft > 0) await counting.inMemory(pending);
    if (left().length > 0 && counting.msLeft > 0) await counting.inServer(left());
    const isOverBudget = left().length > 0 && counting.msLeft <= 0;
    return { rows: counting.rows, cached: subplans.length - pending.length, isOverBudget };
  });
}
