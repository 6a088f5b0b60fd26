/** Keeps the model of each database named by --db fresh. It only writes model files; the daemon loads them as any other. */
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import { messageOf } from '../../support/errors.js';
import type { Settings } from '../settings.js';
import type { Metrics } from './metrics.js';
import type { MissingJoin } from './missing-joins.js';
import type { Jobs, RefreshTarget } from './refresh-process.js';
import { RefreshProcess } from './refresh-process.js';
import { LoadBudget, restAfterFailure } from './refresh-schedule.js';

const CHECK_TIMEOUT_MS = 60_000;
/** Two, so that one large database does not hold up all the others. */
const CONCURRENT_TRAININGS = 2;
const LOGGED_CHANGES = 20;
/** A missing join is worth a refresh of its own once the planner has asked this often. */
const REQUESTS_FOR_JOIN = 3;
const MOST_TRIED_JOINS = 10_000;

const now = (): number => performance.now() / 1000;

/** Lets a fixed number of tasks run at once, in order of arrival. */
class Semaphore {
  readonly #waiting: (() => void)[] = [];
  #free: number;

  constructor(size: number) {
    this.#free = size;
  }

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.#free > 0) this.#free--;
    else await new Promise<void>((resolve) => this.#waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.#waiting.shift();
      if (next) next();
      else this.#free++;
    }
  }
}

interface Followed {
  readonly target: RefreshTarget;
  readonly log: Logger;
  readonly budget: LoadBudget;
  failures: number;
  /** The last trouble that was logged, so that an outage takes one line. */
  trouble?: string;
  warnings: readonly string[];
  /** Joins that the trainer has been given. One that it cannot use must not start refreshes for ever. */
  readonly triedJoins: Set<string>;
  /** When a change was first seen that the model does not hold yet. */
  behindSince?: number;
  /** Ends the present rest. */
  wake?: AbortController;
}

export class Refresher {
  readonly #settings: Settings;
  readonly #metrics: Metrics['refresh'];
  readonly #missingJoinsOf: (file: string) => MissingJoin[];
  readonly #databases: readonly Followed[];
  readonly #checker = new RefreshProcess();
  readonly #processes = new Set([this.#checker]);
  readonly #checks = new Semaphore(1);
  readonly #trainings = new Semaphore(CONCURRENT_TRAININGS);
  readonly #stopping = new AbortController();
  readonly #loops: Promise<void>[];

  constructor(settings: Settings, log: Logger, metrics: Metrics, missingJoinsOf: (file: string) => MissingJoin[]) {
    this.#missingJoinsOf = missingJoinsOf;
    this.#settings = settings;
    this.#metrics = metrics.refresh;
    this.#databases = settings.db.map((db, i) => ({
      target: { db, file: settings.model[i], readFrom: settings.readFrom[i] },
      log: log.child({ file: settings.model[i] }),
      budget: new LoadBudget(settings),
      failures: 0,
      warnings: [],
      triedJoins: new Set(),
    }));
    this.#loops = this.#databases.map((database) => this.#follow(database));
  }

  /** Cuts every rest short. */
  checkNow(): void {
    for (const { wake } of this.#databases) wake?.abort();
  }

  async stop(): Promise<void> {
    this.#stopping.abort();
    this.checkNow();
    for (const child of this.#processes) child.close();
    await Promise.all(this.#loops);
  }

  async #follow(database: Followed): Promise<void> {
    while (!this.#stopping.signal.aborted) {
      database.wake = new AbortController();
      const seconds = await this.#look(database);
      this.#publish();
      // Node runs a timer at once if its delay does not fit 32 bits.
      await sleep(Math.min(seconds * 1000, 2 ** 31 - 1), undefined, { signal: database.wake.signal }).catch(() => {});
    }
  }

  /** Checks the database, and refreshes its model if it has changed. Returns the seconds to rest. */
  async #look(database: Followed): Promise<number> {
    const { budget, target } = database;
    let [job, started]: [keyof Jobs, number] = ['check', now()];
    try {
      const { state, seconds } = await this.#checks.run(() => {
        this.#stopping.signal.throwIfAborted();
        return this.#checker.run('check', target, { timeoutMs: CHECK_TIMEOUT_MS });
      });
      // With thousands of tables, the checks are a load too.
      budget.spend(seconds, started);
      if (state === 'changed' || this.#lacksJoin(database)) {
        database.behindSince ??= Date.now();
        this.#publish();
        await this.#trainings.run(() => {
          [job, started] = ['refresh', now()];
          return this.#refresh(database);
        });
      }
      if (database.failures > 0) database.log.info('refreshing works again');
      if (state === 'empty' && database.trouble !== state)
        database.log.info('waiting for the first table that this role can read');
      database.trouble = state === 'empty' ? state : undefined;
      database.failures = 0;
      database.behindSince = undefined;
      return budget.restAt(now());
    } catch (error) {
      if (this.#stopping.signal.aborted) return 0;
      const reason = messageOf(error);
      if (reason !== database.trouble) database.log.error({ reason }, 'cannot refresh the model; will try again');
      database.trouble = reason;
      if (job !== 'check') {
        this.#metrics.runs.failed++;
        // What a failed training cost is not known, so all of its time counts as work.
        budget.spend(now() - started, started);
      }
      return Math.max(budget.restAt(now()), restAfterFailure(this.#settings, job, ++database.failures));
    }
  }

  #lacksJoin({ target, triedJoins }: Followed): boolean {
    const isWorthTrying = ({ join, requests }: MissingJoin): boolean =>
      requests >= REQUESTS_FOR_JOIN && !triedJoins.has(join);
    return triedJoins.size < MOST_TRIED_JOINS && this.#missingJoinsOf(target.file).some(isWorthTrying);
  }

  /** In a process of its own, whose memory goes back to the system afterwards. */
  async #refresh(database: Followed): Promise<void> {
    const { log, budget, triedJoins } = database;
    const requestedJoins = this.#missingJoinsOf(database.target.file).map(({ join }) => join);
    const target = { ...database.target, requestedJoins };
    const isFirst = !existsSync(target.file);
    await mkdir(dirname(target.file), { recursive: true, mode: 0o700 });
    this.#stopping.signal.throwIfAborted();
    if (isFirst) log.info('training the first model');
    const trainer = new RefreshProcess();
    this.#processes.add(trainer);
    try {
      const progress = (message: string): void => log[isFirst ? 'info' : 'debug'](message);
      const { outcome, changes, warnings, seconds, cpuSeconds, serverSeconds } = await trainer.run('refresh', target, {
        progress,
      });
      if (triedJoins.size < MOST_TRIED_JOINS) for (const join of requestedJoins) triedJoins.add(join);
      this.#metrics.runs[outcome]++;
      this.#metrics.cpuSeconds += cpuSeconds;
      this.#metrics.serverSeconds += serverSeconds;
      for (const warning of warnings) if (!database.warnings.includes(warning)) log.warn(warning);
      database.warnings = warnings;
      const details = { changes: changes.slice(0, LOGGED_CHANGES), seconds, cpuSeconds, serverSeconds };
      log[outcome === 'unchanged' ? 'debug' : 'info'](details, `model ${outcome}`);
      // The first training happens once, and must not delay the first refresh.
      if (!isFirst) budget.spend(cpuSeconds + serverSeconds, now() - seconds);
    } finally {
      trainer.close();
      this.#processes.delete(trainer);
    }
  }

  #publish(): void {
    const behind = this.#databases.flatMap(({ behindSince }) => behindSince ?? []);
    this.#metrics.behindSince = behind.length > 0 ? Math.min(...behind) : undefined;
    this.#metrics.failing = this.#databases.filter(({ failures }) => failures > 0).length;
  }
}
