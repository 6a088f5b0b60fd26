import type { Stopwatch } from './plans/stopwatch.js';
import type { Catalog } from './server/catalog.js';
import type { ServerFacts } from './server/facts.js';
import type { ReachFinder } from './server/reach.js';
import type { Sandbox } from './server/sandbox.js';

export interface AdviseOptions {
  readonly db?: string;
  /** Without it, statements come from pg_stat_statements. */
  readonly workload?: string;
  readonly budgetMs: number;
  /** For one execution of one statement. */
  readonly timeoutMs: number;
  /** A statement whose slowest call is faster than this is not examined. */
  readonly slowMs: number;
  readonly buildIndexes: boolean;
  /** Settings are advised for this role, and not for the whole database. */
  readonly role?: string;
  readonly seed: number;
  /** Ends the run early, with the advice found so far. */
  readonly interrupt?: AbortSignal;
  readonly progress: (message: string) => void;
}

/** What every step of one run needs. */
export interface Context {
  readonly options: AdviseOptions;
  readonly sandbox: Sandbox;
  readonly facts: ServerFacts;
  readonly catalog: Catalog;
  readonly reach: ReachFinder;
  readonly stopwatch: Stopwatch;
}

export const DEFAULTS: AdviseOptions = {
  budgetMs: 600_000,
  timeoutMs: 30_000,
  slowMs: 5,
  buildIndexes: false,
  seed: 1,
  progress: () => {},
};
