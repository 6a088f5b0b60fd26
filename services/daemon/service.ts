import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import { Guard } from '../guard/guard.js';
import type { CountSource } from './answering/answerer.js';
import { Dispatcher } from './answering/dispatcher.js';
import type { Reply } from './answering/reply.js';
import { logNotice } from './guard/log.js';
import { StateFile } from './guard/state-file.js';
import { Learning } from './learning/learning.js';
import type { Settings } from './settings.js';
import { Metrics } from './upkeep/metrics.js';
import { MissingJoins } from './upkeep/missing-joins.js';

/** What the routes stand on. */
export class Service {
  readonly settings: Settings;
  readonly dispatcher: Dispatcher;
  readonly metrics: Metrics;
  readonly learning: Learning;
  readonly missingJoins = new MissingJoins();
  readonly guard: Guard = new Guard({
    notify: (notice) => logNotice(this.#log, notice),
    refreshSeconds: () => this.metrics.refresh.secondsByDatabase,
  });
  /** Undefined if the guard's state is kept in memory only. */
  readonly stateFile?: StateFile;
  /** The daemon's own warm-up requests carry this as a header, which keeps them out of the metrics and the log. */
  readonly warmUpMark = randomUUID();
  /** Settles once the first models have been warmed up. */
  warm: Promise<void> = Promise.resolve();
  readonly #log?: Logger;

  constructor(settings: Settings, log?: Logger, source?: CountSource) {
    this.settings = settings;
    this.dispatcher = new Dispatcher(settings, source);
    this.metrics = new Metrics(this.dispatcher, this.guard);
    this.learning = new Learning(settings, this.dispatcher, log);
    this.metrics.register(Object.values(this.learning.metrics));
    this.#log = log;
    if (settings.stateFile) this.stateFile = new StateFile(settings.stateFile, this.guard, log);
  }

  /** Unless asked, the log holds no part of a request or reply: even a refusal's message may quote a constant. */
  record(outcome: Reply, request?: string, milliseconds?: number): void {
    const { status, refusal, fault } = outcome;
    this.metrics.record(outcome, milliseconds);
    this.missingJoins.record(outcome);
    this.learning.asked(outcome, request);
    if (this.settings.logQueries)
      this.#log?.info({ status, milliseconds, request, reply: outcome.body, fault }, 'request');
    else if (fault) this.#log?.error({ trace: fault.trace }, 'a request failed; --log-queries shows which');
    else if (refusal) this.#log?.debug({ status, refusal }, 'a request was refused');
  }
}
