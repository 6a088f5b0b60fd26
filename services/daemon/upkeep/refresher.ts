/** Keeps the model of each database named by --db fresh. It only writes model files; the daemon loads them as any other. */
import { existsSync } from 'node:fs';
import { mkdir } from 'node:fs/promises';
import { dirname } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Logger } from 'pino';
import type { Model } from '../../models/model.js';
import { messageOf } from '../../support/errors.js';
import type { Learner } from '../learning/learner.js';
import type { Learning } from '../learning/learning.js';
import type { Settings } from '../settings.js';
import { KEEP_KIND } from '../settings.js';
import type { Metrics } from './metrics.js';
import type { MissingJoin } from './missing-joins.js';
import type { Decision } from './refresh-policy.js';
import { RefreshPolicy } from './refresh-policy.js';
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
/** After this many failures in a row, a refresh goes without the live workload, in case that is the cause. */
const FAILURES_WITH_WORKLOAD = 3;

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

/** What the refresher needs to know of the rest of the daemon. */
export interface Demand {
  readonly learning: Learning;
  modelOf(file: string): Model | undefined;
  missingJoins(database: string): MissingJoin[];
  /** The running total of what mode auto has saved in a database, before the cost of refreshes. */
  savedSeconds(database: string): number;
}

interface Followed {
  readonly target: RefreshTarget;
  readonly log: Logger;
  readonly budget: LoadBudget;
  readonly policy: RefreshPolicy;
  readonly learner: Learner;
  /** The OIDs of the model's tables that statements have used since the daemon started. */
  usedTables: ReadonlySet<number>;
  /** How long the last check took. */
  checkSeconds: number;
  /** Work that is not in the metrics yet, since no model has told the database's name. */
  unreportedSeconds: number;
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
  readonly #metrics: Metrics;
  readonly #demand: Demand;
  readonly #databases: readonly Followed[];
  readonly #checker = new RefreshProcess();
  readonly #processes = new Set([this.#checker]);
  readonly #checks = new Semaphore(1);
  readonly #trainings = new Semaphore(CONCURRENT_TRAININGS);
  readonly #stopping = new AbortController();
  readonly #loops: Promise<void>[];

  constructor(settings: Settings, log: Logger, metrics: Metrics, demand: Demand) {
    this.#demand = demand;
    this.#settings = settings;
    this.#metrics = metrics;
    this.#databases = settings.db.map((db, i) => ({
      target: {
        db,
        file: settings.model[i],
        readFrom: settings.readFrom[i],
        kind: settings.kind[i] === KEEP_KIND ? undefined : settings.kind[i],
      },
      log: log.child({ file: settings.model[i] }),
      budget: new LoadBudget(settings),
      policy: new RefreshPolicy(settings),
      learner: demand.learning.follow(settings.model[i], () => demand.modelOf(settings.model[i])),
      usedTables: new Set(),
      checkSeconds: 0,
      unreportedSeconds: 0,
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
      database.log.debug({ restSeconds: seconds }, 'checked the database');
      // Node runs a timer at once if its delay does not fit 32 bits.
      await sleep(Math.min(seconds * 1000, 2 ** 31 - 1), undefined, { signal: database.wake.signal }).catch(() => {});
    }
  }

  /** Checks the database, and refreshes its model if that is worth it. Returns the seconds to rest. */
  async #look(database: Followed): Promise<number> {
    const { budget, policy, target } = database;
    let [job, started]: [keyof Jobs, number] = ['check', now()];
    try {
      const { isEmpty, seconds, ...found } = await this.#checks.run(() => {
        this.#stopping.signal.throwIfAborted();
        return this.#checker.run('check', target, { timeoutMs: CHECK_TIMEOUT_MS });
      });
      // With thousands of tables, the checks are a load too.
      budget.spend(seconds, started);
      database.unreportedSeconds += seconds;
      const { refresh, postponed, isBehind } = this.#decide(database, found);
      database.behindSince = isBehind ? (database.behindSince ?? Date.now()) : undefined;
      const reason = database.failures < FAILURES_WITH_WORKLOAD ? database.learner.reasonToTrain() : undefined;
      if (refresh || reason) {
        this.#publish();
        await this.#trainings.run(() => {
          [job, started] = ['refresh', now()];
          return refresh ? this.#refresh(database, postponed, reason) : this.#retrain(database, found.stale, reason);
        });
        database.behindSince = undefined;
      }
      if (database.failures > 0) database.log.info('refreshing works again');
      if (isEmpty && database.trouble !== 'empty')
        database.log.info('waiting for the first table that this role can read');
      database.trouble = isEmpty ? 'empty' : undefined;
      database.failures = 0;
      // One slow check says more about the machine than about the catalog.
      const pause = policy.pauseAfterCheck(Math.min(seconds, database.checkSeconds));
      database.checkSeconds = seconds;
      return Math.max(budget.restAt(now()), pause);
    } catch (error) {
      if (this.#stopping.signal.aborted) return 0;
      const reason = messageOf(error);
      if (reason !== database.trouble) database.log.error({ reason }, 'cannot refresh the model; will try again');
      database.trouble = reason;
      if (job !== 'check') {
        this.#metrics.refresh.runs.failed++;
        // What a failed training cost is not known, so all of its time counts as work.
        budget.spend(now() - started, started);
        database.unreportedSeconds += now() - started;
      }
      return Math.max(budget.restAt(now()), restAfterFailure(this.#settings, job, ++database.failures));
    }
  }

  #decide(database: Followed, found: Pick<Jobs['check'], 'isStructural' | 'stale'>): Decision {
    const model = this.#demand.modelOf(database.target.file);
    if (model) {
      const stillThere = model.schema.tables.map(({ oid }) => oid).filter((oid) => database.usedTables.has(oid));
      database.usedTables = new Set([...stillThere, ...this.#metrics.usedTables(model)]);
    }
    const isAsked = (oid: number): boolean => database.usedTables.has(oid);
    const saved = model && this.#demand.savedSeconds(model.schema.database.name);
    const isStructural =
      found.isStructural || (model !== undefined && model.kind !== (database.target.kind ?? model.kind));
    return database.policy.decide(
      { ...found, isStructural, lacksJoin: this.#lacksJoin(database), isAsked },
      now(),
      saved,
    );
  }

  #missingJoinsOf(file: string): MissingJoin[] {
    const model = this.#demand.modelOf(file);
    return model ? this.#demand.missingJoins(model.schema.database.name) : [];
  }

  #lacksJoin({ target, triedJoins }: Followed): boolean {
    const isWorthTrying = ({ join, requests }: MissingJoin): boolean =>
      requests >= REQUESTS_FOR_JOIN && !triedJoins.has(join);
    return triedJoins.size < MOST_TRIED_JOINS && this.#missingJoinsOf(target.file).some(isWorthTrying);
  }

  /** Only the workload calls for this training, so no stale table excuses the new model from its contest. */
  #retrain(database: Followed, stale: Jobs['check']['stale'], reason?: string): Promise<void> {
    return this.#refresh(
      database,
      stale.map(({ oid }) => oid),
      reason,
    );
  }

  /** In a process of its own, whose memory goes back to the system afterwards. `reason` is the learner's, if it has one. */
  async #refresh(database: Followed, postponed: readonly number[], reason?: string): Promise<void> {
    const { log, budget, policy, learner, triedJoins } = database;
    const live = database.failures < FAILURES_WITH_WORKLOAD ? learner.workload(reason !== undefined) : undefined;
    const requestedJoins = this.#missingJoinsOf(database.target.file).map(({ join }) => join);
    const target = { ...database.target, requestedJoins, postponed, live };
    const isFirst = !existsSync(target.file);
    await mkdir(dirname(target.file), { recursive: true, mode: 0o700 });
    this.#stopping.signal.throwIfAborted();
    if (isFirst) log.info('training the first model');
    if (reason) log.info({ reason }, 'training on the live workload');
    const trainer = new RefreshProcess();
    this.#processes.add(trainer);
    try {
      const progress = (message: string): void => log[isFirst ? 'info' : 'debug'](message);
      const result = await trainer.run('refresh', target, { progress });
      const { outcome, changes, warnings, contest, seconds, cpuSeconds, serverSeconds } = result;
      if (live && (contest || outcome !== 'unchanged')) learner.trained(live, result.checksum, contest);
      if (contest) this.#demand.learning.metrics.retrainings.inc({ result: contest.isWon ? 'accepted' : 'rejected' });
      if (triedJoins.size < MOST_TRIED_JOINS) for (const join of requestedJoins) triedJoins.add(join);
      this.#metrics.refresh.runs[outcome]++;
      this.#metrics.refresh.cpuSeconds += cpuSeconds;
      this.#metrics.refresh.serverSeconds += serverSeconds;
      database.unreportedSeconds += cpuSeconds + serverSeconds;
      for (const warning of warnings) if (!database.warnings.includes(warning)) log.warn(warning);
      database.warnings = warnings;
      const details = { changes: changes.slice(0, LOGGED_CHANGES), contest, seconds, cpuSeconds, serverSeconds };
      log[outcome === 'unchanged' && !contest ? 'debug' : 'info'](details, `model ${outcome}`);
      policy.noteTraining(cpuSeconds);
      // The first training happens once, and must not delay the first refresh.
      if (isFirst) return;
      budget.spend(cpuSeconds + serverSeconds, now() - seconds);
      // Learning is held to the load alone. Its cost must not put off the refreshes that changed data needs.
      if (!contest) policy.spend(cpuSeconds + serverSeconds, postponed);
    } finally {
      trainer.close();
      this.#processes.delete(trainer);
    }
  }

  #publish(): void {
    const { secondsByDatabase } = this.#metrics.refresh;
    for (const database of this.#databases) {
      const name = this.#demand.modelOf(database.target.file)?.schema.database.name;
      if (name === undefined) continue;
      secondsByDatabase.set(name, (secondsByDatabase.get(name) ?? 0) + database.unreportedSeconds);
      database.unreportedSeconds = 0;
    }
    const behind = this.#databases.flatMap(({ behindSince }) => behindSince ?? []);
    this.#metrics.refresh.behindSince = behind.length > 0 ? Math.min(...behind) : undefined;
    this.#metrics.refresh.failing = this.#databases.filter(({ failures }) => failures > 0).length;
  }
}
