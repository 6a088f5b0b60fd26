/** Runs checks and training in a child process, so that their CPU time, memory and faults stay away from the answers. */
import type { ChildProcess } from 'node:child_process';
import { fork } from 'node:child_process';
import { writeFileSync } from 'node:fs';
import { getPriority, setPriority } from 'node:os';
import { extname } from 'node:path';
import { RowcastError } from '../../support/errors.js';
import type { StaleTable } from '../../trainer/changes.js';
import type { LiveWorkload } from '../../trainer/live.js';
import type { RefreshResult } from '../../trainer/refresh.js';

/** A third of a normal process's share. With less, a busy machine would keep the model stale for minutes. */
const NICENESS = 5;

export interface RefreshTarget {
  readonly db: string;
  readonly file: string;
  readonly readFrom?: string;
  /** Without it, the model keeps its kind. */
  readonly kind?: string;
  readonly live?: LiveWorkload;
  /** Joins that the planner asked about and the model lacks. */
  readonly requestedJoins?: readonly string[];
  /** By OID, stale tables that can wait. */
  readonly postponed?: readonly number[];
}

/** What each job returns. */
export interface Jobs {
  check: {
    /** The database has neither a model nor a table. */
    readonly isEmpty: boolean;
    readonly isStructural: boolean;
    readonly stale: readonly StaleTable[];
    readonly seconds: number;
  };
  refresh: RefreshResult & { readonly cpuSeconds: number };
}

export interface Job {
  readonly name: keyof Jobs;
  readonly target: RefreshTarget;
}

export type ChildMessage = { progress: string } | { result: Jobs[keyof Jobs] } | { error: string };

/** The job's name is an argument only so that ps shows it. */
function startChild(name: keyof Jobs): ChildProcess {
  const extension = extname(import.meta.url);
  const execArgv = extension === '.ts' ? ['--import', 'tsx'] : [];
  const child = fork(new URL(`./refresh-child${extension}`, import.meta.url), [name], { execArgv, stdio: 'inherit' });
  // A job that is waiting reports the failure.
  child.on('error', () => {});
  try {
    if (child.pid) setPriority(child.pid, Math.min(19, getPriority() + NICENESS));
    // When memory runs out, Linux should end the trainer and not one of PostgreSQL's backends.
    writeFileSync(`/proc/${child.pid}/oom_score_adj`, '1000');
  } catch {
    // This is not Linux, or the child has died already.
  }
  return child;
}

/** Takes one job at a time. It starts its process for the first job, and again after one has died. */
export class RefreshProcess {
  #child?: ChildProcess;

  run<Name extends keyof Jobs>(
    name: Name,
    target: RefreshTarget,
    { progress, timeoutMs }: { progress?: (message: string) => void; timeoutMs?: number } = {},
  ): Promise<Jobs[Name]> {
    if (!this.#child?.connected) this.#child = startChild(name);
    const child = this.#child;
    return new Promise((resolve, reject) => {
      const detach = (): void => {
        clearTimeout(timer);
        child.off('message', onMessage).off('exit', onExit).off('error', onError);
      };
      const fail = (reason: string): void => {
        detach();
        reject(new RowcastError(reason));
      };
      const onMessage = (message: ChildMessage): void => {
        if ('progress' in message) progress?.(message.progress);
        else if ('error' in message) fail(message.error);
        else {
          detach();
          resolve(message.result as Jobs[Name]);
        }
      };
      const onExit = (code: number | null, signal: string | null): void =>
        fail(`The trainer's process ended with ${signal ?? `status ${code}`}. Check that it has enough memory.`);
      const onError = (error: Error): void => fail(`The trainer's process cannot be run: ${error.message}.`);
      const onTimeout = (): void => {
        fail('The database does not answer. Check the server and the network.');
        this.close();
      };
      const timer = timeoutMs === undefined ? undefined : setTimeout(onTimeout, timeoutMs);
      child.on('message', onMessage).on('exit', onExit).on('error', onError);
      child.send?.({ name, target } satisfies Job);
    });
  }

  /** Safe at any moment: the trainer only reads the database, and replaces the model file whole. */
  close(): void {
    this.#child?.kill('SIGKILL');
    this.#child = undefined;
  }
}
