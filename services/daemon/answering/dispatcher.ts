/**
 * Decides where a request is answered. An everyday one is answered at once on the main thread, since a hop to
 * another would cost as much as the answer. Large ones queue for a thread of their own.
 */
import type { Model } from '../../models/model.js';
import type { Settings } from '../settings.js';
import type { CountSource } from './answerer.js';
import { Answerer } from './answerer.js';
import { LargeRequestQueue, OVERLOADED } from './large-request-queue.js';
import type { Reply, Route } from './reply.js';
import { ReplyCache } from './reply-cache.js';
import type { ThreadPool } from './thread-pool.js';

const SMALL = { bytes: 16_384, tables: 8, patterns: 4 };
/** Enough jobs in hand that a thread does not idle while the main thread reads more. */
const THREAD_DEPTH = 16;
/** SQL comes from people and scripts, who would rather wait than retry. */
const SQL_WAIT_MS = 10_000;

export type Limits = Pick<Settings, 'maxTables' | 'maxWaitMs' | 'cacheMb'>;

export interface Threads {
  readonly large: ThreadPool;
  readonly everyday: ThreadPool;
}

function occurrences(text: string, part: string): number {
  let count = 0;
  for (let at = text.indexOf(part); at >= 0; at = text.indexOf(part, at + part.length)) count++;
  return count;
}

export class Dispatcher {
  models: readonly Model[] = [];
  /** How many have been dispatched. */
  requests = 0;
  readonly #limits: Limits;
  readonly #source?: CountSource;
  readonly #largeRequests = new LargeRequestQueue(
    (job) => this.#threads?.large.offer(job, 1) ?? this.#answerer.answer(...job),
  );
  readonly #swapListeners: (() => void)[] = [];
  #answerer: Answerer;
  #cache?: ReplyCache;
  #threads?: Threads;
  /** When the event loop began on the requests that it is now working through; 0 between such turns. */
  #turnStart = 0;
  readonly #endTurn = (): void => {
    this.#turnStart = 0;
  };

  constructor(limits: Limits, source?: CountSource) {
    this.#limits = limits;
    this.#source = source;
    this.#answerer = new Answerer([], limits.maxTables, source);
  }

  get isReady(): boolean {
    return this.models.length > 0 || this.#source !== undefined;
  }

  /** Whether a request gets the same reply until the models are swapped, and the settings allow caching it. */
  get repeatsReplies(): boolean {
    return this.#cache !== undefined && !this.#source;
  }

  onSwap(listener: () => void): void {
    this.#swapListeners.push(listener);
  }

  /** Takes effect between two requests. `threads` must hold the same models. */
  serve(models: readonly Model[], threads?: Threads): void {
    this.models = models;
    this.#answerer = new Answerer(models, this.#limits.maxTables);
    this.#cache = this.#limits.cacheMb > 0 ? new ReplyCache(this.#limits.cacheMb * 2 ** 20) : undefined;
    this.#threads = threads;
    for (const listener of this.#swapListeners) listener();
  }

  dispatch(route: Route, body: string, now: number): Reply | Promise<Reply> {
    this.requests++;
    if (this.#source) return this.#answerer.answer(route, body);
    // Counting keys weighs a request without parsing it. Each table has one "filters", and SQL has none.
    const tables = route === 'estimate' ? occurrences(body, '"filters"') : 0;
    if (tables === 0) return this.#largeRequests.submit([route, body], body.length, SQL_WAIT_MS);

    const cache = this.#cache;
    const cached = cache?.get(body);
    if (cached) return cached;
    const isSmall =
      body.length <= SMALL.bytes && tables <= SMALL.tables && occurrences(body, '"like"') <= SMALL.patterns;
    const reply = isSmall
      ? this.#answerSmall(body, now)
      : this.#largeRequests.submit([route, body], body.length * tables, this.#limits.maxWaitMs);
    if (reply instanceof Promise) return reply.then((late) => this.#remember(cache, body, late));
    return this.#remember(cache, body, reply);
  }

  #remember(cache: ReplyCache | undefined, body: string, reply: Reply): Reply {
    if (reply.model) cache?.set(body, { ...reply, cached: true });
    return reply;
  }

  /** Requests queue unseen in their sockets, and each has waited at least since this turn began. */
  #answerSmall(body: string, now: number): Reply | Promise<Reply> {
    if (this.#turnStart === 0) {
      this.#turnStart = now;
      setImmediate(this.#endTurn);
      return this.#answerer.answer('estimate', body);
    }
    if (now - this.#turnStart > this.#limits.maxWaitMs) return OVERLOADED;
    return this.#threads?.everyday.offer(['estimate', body], THREAD_DEPTH) ?? this.#answerer.answer('estimate', body);
  }
}
