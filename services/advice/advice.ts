/** What `rowcast advise` finds. `--json` prints this, and the text, the script and the page are drawn from it. */
import type { PlanNode } from '../query/plan.js';

export type CauseKind =
  | 'stale-statistics'
  | 'statistics'
  | 'correlation'
  | 'expression'
  | 'derived'
  | 'join-estimate'
  | 'temporary-table'
  | 'limit'
  | 'generic-plan'
  | 'jit'
  | 'spill'
  | 'cost-settings'
  | 'too-many-tables'
  | 'missing-index'
  | 'sql'
  | 'plan-choice'
  | 'volume';

export interface Cause {
  readonly kind: CauseKind;
  readonly text: string;
  /** The plan's node, counted from 1 in the order in which EXPLAIN prints them. */
  readonly node?: number;
}

export type FixKind =
  | 'analyze'
  | 'statistics-target'
  | 'n-distinct'
  | 'create-statistics'
  | 'setting'
  | 'index'
  | 'hint-table'
  | 'rewrite'
  | 'hint'
  | 'local-setting';

/** The mean time of one call of a statement, without a fix and with it. */
export interface Effect {
  readonly statement: number;
  readonly beforeMs: number;
  readonly afterMs: number;
  /** Without the fix the statement was stopped at the timeout, so `beforeMs` is a lower bound. */
  readonly timedOut: boolean;
}

export interface Fix {
  readonly number: number;
  readonly kind: FixKind;
  readonly title: string;
  /** How `afterMs` was found: by running the statement, or from the rows that an index would spare it. `hypopg` is such
   * an estimate, for an index that hypopg showed the planner would use. */
  readonly evidence: 'measured' | 'hypopg' | 'estimated';
  /** SQL for the DBA to run. Empty for a fix that changes the statement instead. */
  readonly apply: readonly string[];
  readonly undo: readonly string[];
  /** What the application should send in place of the statement. */
  readonly statement?: string;
  /** The statements that the fix is for, and others whose time it changes. */
  readonly effects: readonly Effect[];
  /** How many other statements the fix could touch and was checked on. */
  readonly othersChecked: number;
  readonly notes: readonly string[];
}

export interface StatementAdvice {
  readonly number: number;
  /** The slowest of the calls that were timed. */
  readonly sql: string;
  readonly line?: number;
  /** The values of `$1`, `$2` and so on, as SQL. */
  readonly values: readonly string[];
  readonly valuesDrawn: boolean;
  readonly calls: number;
  readonly timedCalls: number;
  /** The mean time of the calls that were timed. */
  readonly ms: number;
  readonly timedOut: boolean;
  /** The time of all calls: as recorded by the server if it was, and else `calls` times `ms`. */
  readonly stakeMs: number;
  /** The mean time of a call with all of the script's measured fixes in place. */
  readonly afterMs?: number;
  /** `quick` is too fast to examine, and `unfinished` was cut short or never reached. */
  readonly outcome: 'examined' | 'quick' | 'unfinished';
  /** The main cause is first. */
  readonly causes: readonly Cause[];
  readonly fixes: readonly number[];
  readonly notes: readonly string[];
  readonly plan?: PlanNode;
  /** The plan under the fastest measured fix. */
  readonly fixedPlan?: PlanNode;
}

export interface Skipped {
  readonly sql: string;
  readonly line?: number;
  readonly reason: string;
  /** What can be told without running it. */
  readonly cause?: Cause;
}

export interface Advice {
  readonly format: 1;
  readonly database: string;
  readonly role: string;
  readonly serverVersion: string;
  readonly searchPath: readonly string[];
  /** The workload's file, or `pg_stat_statements`. */
  readonly source: string;
  /** By time at stake. */
  readonly statements: readonly StatementAdvice[];
  readonly fixes: readonly Fix[];
  readonly skipped: readonly Skipped[];
  readonly notes: readonly string[];
}
