/** The searches that are under way. Each waits for its worker's next report, which may never come. */
import type { Context } from './context.js';
import type { TrialsReply, TrialsRequest } from './protocol.js';
import { LIMITS } from './protocol.js';
import { scheduleNext, searchSoon } from './schedule.js';
import { search } from './search.js';
import type { Situation } from './state.js';
import type { Steps } from './trials.js';

/** A server has one worker for a database, so more than a few are only those of workers that have vanished. */
const MOST_OPEN = 16;
const DONE = { done: true } as const;

interface Open {
  readonly steps: Steps;
  readonly values: number;
  /** The trials that it has been told of, and its answer to the last. */
  seen: number;
  reply: TrialsReply;
}

export class Searches {
  readonly #open = new Map<Situation, Open>();

  step(context: Context, request: TrialsRequest): TrialsReply {
    const { situation, count, publish, now } = context;
    const { trials, values } = request;
    const last = trials.at(-1);
    if (!last) this.#begin(context, request);
    const open = this.#open.get(situation);
    if (last && open?.values === values && open.seen === trials.length) return open.reply;
    if (last) {
      count({ trialMs: last.ms });
      if (situation.round) situation.round.spentMs += last.ms;
    }
    if (open?.values !== values || (last && open.seen !== trials.length - 1)) {
      // The daemon has restarted since this search began, or the statement was reset.
      searchSoon(situation);
      publish();
      return DONE;
    }
    const { winner } = situation;
    const next = last ? open.steps.next(last) : open.steps.next();
    open.seen = trials.length;
    open.reply = next.done || trials.length >= LIMITS.trials ? DONE : { try: next.value };
    // A new verdict goes out at once, and the worker may vanish before the search ends.
    if ('done' in open.reply || (situation.winner && situation.winner !== winner)) {
      const isCallAlike = request.callerEnd === 'chosen' || !situation.winner;
      if ('done' in open.reply) scheduleNext(situation, isCallAlike ? request.callerMs : 0, now());
      else situation.schedule.dueMs = situation.callerMs + request.callerMs;
      publish();
    }
    return open.reply;
  }

  #begin(context: Context, request: TrialsRequest): void {
    this.#open.delete(context.situation);
    this.#open.set(context.situation, {
      steps: search(context, request),
      values: request.values,
      seen: 0,
      reply: DONE,
    });
    if (this.#open.size > MOST_OPEN) this.#open.delete(this.#open.keys().next().value as Situation);
  }
}
