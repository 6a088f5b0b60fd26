/** Worker threads that each hold a copy of the models. A pool serves one set of model files all its life. */
import { Worker } from 'node:worker_threads';
import type { Reply } from './reply.js';
import { failed, refused } from './reply.js';
import type { Job, ThreadData } from './thread.js';

const STUCK_MS = 10_000;
const RESTART_MS = 1000;

interface Thread {
  readonly worker: Worker;
  readonly waiting: ((reply: Reply) => void)[];
  readonly watchdog: NodeJS.Timeout;
}

function startWorker(workerData: ThreadData): Worker {
  if (!import.meta.url.endsWith('.ts')) return new Worker(new URL('./thread.js', import.meta.url), { workerData });
  // Run from source, a thread does not inherit the TypeScript loader.
  const entry = JSON.stringify(new URL('./thread.ts', import.meta.url).href);
  const start = `import('tsx/esm/api').then((tsx) => { tsx.register(); return import(${entry}); })`;
  return new Worker(start, { workerData, eval: true });
}

export class ThreadPool {
  /** Settles once each thread has started, or failed to. */
  readonly started: Promise<unknown>;
  readonly #data: ThreadData;
  readonly #onFault: (error: unknown) => void;
  readonly #workers = new Set<Worker>();
  #ready: Thread[] = [];
  #closing = false;

  constructor(size: number, data: ThreadData, onFault: (error: unknown) => void) {
    this.#data = data;
    this.#onFault = onFault;
    this.started = Promise.all(Array.from({ length: size }, () => this.#start()));
  }

  #start(): Promise<void> {
    const worker = startWorker(this.#data);
    const thread: Thread = {
      worker,
      waiting: [],
      watchdog: setTimeout(() => {
        if (thread.waiting.length === 0) return;
        this.#onFault(`one request held it for ${STUCK_MS / 1000} s, so it is being replaced`);
        worker.terminate();
      }, STUCK_MS).unref(),
    };
    this.#workers.add(worker);
    return new Promise((resolve) => {
      worker.on('message', (message: Reply | 'ready') => {
        thread.watchdog.refresh();
        if (message !== 'ready') return thread.waiting.shift()?.(message);
        this.#ready.push(thread);
        resolve();
      });
      worker.on('error', this.#onFault);
      worker.on('exit', () => {
        clearTimeout(thread.watchdog);
        this.#workers.delete(worker);
        // One that could not even start would fail the same way again.
        const wasServing = this.#ready.includes(thread);
        this.#ready = this.#ready.filter((other) => other !== thread);
        const lost = this.#closing
          ? refused('overloaded', 'The daemon is stopping.')
          : failed('A worker thread stopped');
        for (const settle of thread.waiting.splice(0)) settle(lost);
        if (wasServing) setTimeout(() => this.#closing || this.#start(), RESTART_MS).unref();
        resolve();
      });
    });
  }

  /** Gives the job to the least busy thread, unless each already has `depth` jobs. */
  offer(job: Job, depth: number): Promise<Reply> | undefined {
    let idlest: Thread | undefined;
    for (const thread of this.#ready) if (thread.waiting.length < (idlest?.waiting.length ?? depth)) idlest = thread;
    if (!idlest) return undefined;
    if (idlest.waiting.length === 0) idlest.watchdog.refresh();
    idlest.worker.postMessage(job);
    const { waiting } = idlest;
    return new Promise((resolve) => waiting.push(resolve));
  }

  /** Ends the threads once they have answered the jobs that they hold. */
  async retire(): Promise<void> {
    const busy = this.#ready.splice(0);
    while (busy.some((thread) => thread.waiting.length > 0)) await new Promise((resolve) => setTimeout(resolve, 10));
    await this.close();
  }

  async close(): Promise<void> {
    this.#closing = true;
    await Promise.all([...this.#workers].map((worker) => worker.terminate()));
  }
}
