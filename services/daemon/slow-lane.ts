/** The queue of large requests and SQL, which a thread of their own answers so that small ones never wait for them. */
import type { Outcome } from './outcome.js';
import { refused } from './outcome.js';
import type { Job } from './thread.js';

const MAX_QUEUED_BYTES = 2 ** 24;

export const OVERLOADED = refused('overloaded', 'The daemon is overloaded. Try again, or give it more --workers.');

interface Waiting {
  readonly job: Job;
  readonly weight: number;
  readonly expiry: NodeJS.Timeout;
  readonly settle: (outcome: Outcome | Promise<Outcome>) => void;
}

export class SlowLane {
  readonly #run: (job: Job) => Outcome | Promise<Outcome>;
  readonly #queue = new Set<Waiting>();
  #queuedBytes = 0;
  #busy = false;

  constructor(run: (job: Job) => Outcome | Promise<Outcome>) {
    this.#run = run;
  }

  /** The lightest job goes first. One that has not started after `maxWaitMs` is shed. */
  submit(job: Job, weight: number, maxWaitMs: number): Outcome | Promise<Outcome> {
    if (!this.#busy) return this.#start(job);
    if (this.#queuedBytes > MAX_QUEUED_BYTES) return OVERLOADED;
    return new Promise((settle) => {
      const waiting: Waiting = {
        job,
        weight,
        settle,
        expiry: setTimeout(() => this.#leave(waiting)(OVERLOADED), maxWaitMs),
      };
      this.#queue.add(waiting);
      this.#queuedBytes += job[1].length;
    });
  }

  #leave(waiting: Waiting): Waiting['settle'] {
    clearTimeout(waiting.expiry);
    this.#queue.delete(waiting);
    this.#queuedBytes -= waiting.job[1].length;
    return waiting.settle;
  }

  async #start(job: Job): Promise<Outcome> {
    this.#busy = true;
    const outcome = await this.#run(job);
    this.#busy = false;
    let next: Waiting | undefined;
    for (const waiting of this.#queue) if (!next || waiting.weight < next.weight) next = waiting;
    if (next) this.#leave(next)(this.#start(next.job));
    return outcome;
  }
}
