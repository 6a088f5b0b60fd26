/** The queue of large requests and SQL, which a thread of their own answers so that small ones never wait for them. */
import type { Reply } from './reply.js';
import { refused } from './reply.js';
import type { Job } from './thread.js';

const MAX_QUEUED_BYTES = 2 ** 24;

export const OVERLOADED = refused('overloaded', 'The daemon is overloaded. Try again, or give it more --workers.');

interface QueuedJob {
  readonly job: Job;
  readonly weight: number;
  readonly expiry: NodeJS.Timeout;
  readonly settle: (reply: Reply | Promise<Reply>) => void;
}

export class LargeRequestQueue {
  readonly #run: (job: Job) => Reply | Promise<Reply>;
  readonly #queue = new Set<QueuedJob>();
  #queuedBytes = 0;
  #busy = false;

  constructor(run: (job: Job) => Reply | Promise<Reply>) {
    this.#run = run;
  }

  /** The lightest job goes first. One that has not started after `maxWaitMs` is shed. */
  submit(job: Job, weight: number, maxWaitMs: number): Reply | Promise<Reply> {
    if (!this.#busy) return this.#start(job);
    if (this.#queuedBytes > MAX_QUEUED_BYTES) return OVERLOADED;
    return new Promise((settle) => {
      const waiting: QueuedJob = {
        job,
        weight,
        settle,
        expiry: setTimeout(() => this.#leave(waiting)(OVERLOADED), maxWaitMs),
      };
      this.#queue.add(waiting);
      this.#queuedBytes += job[1].length;
    });
  }

  #leave(waiting: QueuedJob): QueuedJob['settle'] {
    clearTimeout(waiting.expiry);
    this.#queue.delete(waiting);
    this.#queuedBytes -= waiting.job[1].length;
    return waiting.settle;
  }

  async #start(job: Job): Promise<Reply> {
    this.#busy = true;
    const reply = await this.#run(job);
    this.#busy = false;
    let next: QueuedJob | undefined;
    for (const waiting of this.#queue) if (!next || waiting.weight < next.weight) next = waiting;
    if (next) this.#leave(next)(this.#start(next.job));
    return reply;
  }
}
