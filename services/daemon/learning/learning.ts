/** What the daemon takes from live traffic: each model's accuracy, and the queries of those that learn. */
import type { Logger } from 'pino';
import { Counter, Gauge, Histogram } from 'prom-client';
import { isSameDatabase } from '../../models/answer/fit.js';
import type { Model } from '../../models/model.js';
import type { Estimates, Query } from '../../query/query.js';
import { lowestTable } from '../../query/query.js';
import { qError } from '../../support/figures.js';
import type { Dispatcher } from '../answering/dispatcher.js';
import type { Reply } from '../answering/reply.js';
import { failed } from '../answering/reply.js';
import type { Settings } from '../settings.js';
import type { Accuracy } from './accuracy.js';
import { AccuracyHistory, ESTIMATORS } from './accuracy.js';
import { Learner } from './learner.js';
import type { ObservedBlock } from './observations.js';
import { readObservation } from './observations.js';

/** The planner does not know how long a statement will run, so its question counts as this much time at stake. */
const ASKED_MS = 1;
/** Work that no backend waits for is done in short turns, and takes at most a twentieth of the answering thread. */
const TURN = { everyMs: 40, longestMs: 2 };
/** Past this, work is dropped: both uses need only a sample. */
const MOST_WAITING = { jobs: 2000, bytes: 8 * 2 ** 20 };
const SAVE_MS = 60_000;
const Q_ERROR_BUCKETS = [1.1, 1.25, 1.5, 2, 3, 5, 10, 30, 100, 1000, 10_000];

const ACCEPTED: Reply = { status: 200, body: '{}' };

const keyOf = ({ schema: { database } }: Model): string => `${database.system} ${database.name}`;

export class Learning {
  readonly #settings: Settings;
  readonly #dispatcher: Dispatcher;
  readonly #log?: Logger;
  readonly #histories = new Map<string, AccuracyHistory>();
  readonly #learners: Learner[] = [];
  readonly #waiting: { readonly bytes: number; work(): void | Promise<void> }[] = [];
  #waitingBytes = 0;
  #turn?: NodeJS.Timeout;
  #saver?: NodeJS.Timeout;

  readonly metrics = {
    errors: new Histogram({
      name: 'rowcast_live_q_error',
      help: "The model's and PostgreSQL's q-error against the rows seen in execution.",
      labelNames: ['database', 'system', 'nodes', 'estimator'],
      buckets: Q_ERROR_BUCKETS,
      registers: [],
    }),
    retrainings: new Counter({
      name: 'rowcast_retrainings_total',
      help: 'Trainings on the live workload, by whether the new model took over.',
      labelNames: ['result'],
      registers: [],
    }),
    sampled: new Gauge({
      name: 'rowcast_sampled_queries',
      help: 'Query blocks that are kept for the kinds that learn.',
      registers: [],
      collect: (): void => this.metrics.sampled.set(this.#learners.reduce((sum, { size }) => sum + size, 0)),
    }),
  };

  constructor(settings: Settings, dispatcher: Dispatcher, log?: Logger) {
    this.#settings = settings;
    this.#dispatcher = dispatcher;
    this.#log = log;
    for (const result of ['accepted', 'rejected']) this.metrics.retrainings.inc({ result }, 0);
  }

  /** Starts sampling for a model file that the daemon trains. */
  follow(file: string, modelOf: () => Model | undefined): Learner {
    const learner = new Learner(file, modelOf, this.#settings.sampleQueries, this.#log);
    this.#learners.push(learner);
    this.#saver ??= setInterval(() => this.#save(), SAVE_MS).unref();
    return learner;
  }

  async stop(): Promise<void> {
    clearInterval(this.#saver);
    clearTimeout(this.#turn);
    await this.#save();
  }

  #save(): Promise<unknown> {
    return Promise.all(this.#learners.map((learner) => learner.save()));
  }

  #learnerOf(checksum?: string): Learner | undefined {
    return checksum === undefined ? undefined : this.#learners.find(({ model }) => model?.checksum === checksum);
  }

  /** Takes note of a request that was answered. */
  asked({ model, cached }: Reply, body?: string): void {
    // Questions can come far faster than observations, and must leave room for them.
    const hasRoom = this.#waiting.length < MOST_WAITING.jobs / 2 && this.#waitingBytes < MOST_WAITING.bytes / 2;
    const learner = body && !cached && hasRoom ? this.#learnerOf(model) : undefined;
    if (learner && body) this.#later(body.length, () => learner.add(JSON.parse(body.trim()), ASKED_MS));
  }

  /** Answers POST /v1/observations. The backend waits only for the body to be checked. */
  observe(body: string): Reply {
    try {
      const { ms, blocks } = readObservation(body, this.#settings.maxTables);
      for (const block of blocks)
        this.#later(body.length / blocks.length, () => this.#score(block, ms / blocks.length));
      return ACCEPTED;
    } catch (error) {
      return failed(error);
    }
  }

  async #score({ query, seen }: ObservedBlock, ms: number): Promise<void> {
    const reply = await this.#dispatcher.dispatch('estimate', JSON.stringify(query), performance.now());
    const model = this.#dispatcher.models.find(({ checksum }) => checksum === reply.model);
    if (!model) return;
    const learner = this.#learnerOf(model.checksum);
    learner?.add(query, ms, seen);
    const history = this.#histories.get(keyOf(model)) ?? new AccuracyHistory();
    this.#histories.set(keyOf(model), history);
    const { name: database, system = '' } = model.schema.database;
    const counts = new Map((JSON.parse(reply.body) as Estimates).subplans.map(({ tables, rows }) => [tables, rows]));
    for (const { tables, rows, postgres } of seen) {
      const nodes = tables & (tables - 1) ? 'joins' : 'scans';
      // Everyone knows the size of a whole table.
      if (nodes === 'scans' && query.tables[lowestTable(tables)].filters.length === 0) continue;
      // Where the model gives no count, PostgreSQL's estimate is Rowcast's too.
      const errors = { rowcast: qError(counts.get(tables) ?? postgres, rows), postgres: qError(postgres, rows) };
      history.add(nodes, errors);
      learner?.addError(errors.rowcast);
      for (const estimator of ESTIMATORS)
        this.metrics.errors.observe({ database, system, nodes, estimator }, errors[estimator]);
    }
  }

  accuracyOf(database: Query['database'], windowMs?: number): Accuracy | null {
    const model = this.#dispatcher.models.find(({ schema }) =>
      isSameDatabase(schema, { database, tables: [], joins: [] }),
    );
    return (model && this.#histories.get(keyOf(model))?.read(windowMs)) ?? null;
  }

  #later(bytes: number, work: () => void | Promise<void>): void {
    if (this.#waiting.length >= MOST_WAITING.jobs || this.#waitingBytes > MOST_WAITING.bytes) return;
    this.#waiting.push({ bytes, work });
    this.#waitingBytes += bytes;
    this.#turn ??= setTimeout(() => this.#takeTurn(), TURN.everyMs).unref();
  }

  async #takeTurn(): Promise<void> {
    for (const end = performance.now() + TURN.longestMs; performance.now() < end; ) {
      const job = this.#waiting.shift();
      if (!job) break;
      this.#waitingBytes -= job.bytes;
      try {
        await job.work();
      } catch (error) {
        this.#log?.error({ trace: failed(error).fault?.trace }, 'cannot learn from a query');
      }
    }
    this.#turn = this.#waiting.length > 0 ? setTimeout(() => this.#takeTurn(), TURN.everyMs).unref() : undefined;
  }
}
