/** What the guard shows of its work: the rows of GET /v1/statements and of the view rowcast_statements. */

/** The ways to plan a statement. `postgres` is PostgreSQL's own plan. */
export const CHOICES = [
  'postgres',
  'counts',
  'feedback',
  'custom_plan',
  'no_jit',
  'counts_serial',
  'counts_parallel',
  'counts_cached_costs',
  'counts_no_hashjoin',
  'cached_costs',
  'no_nestloop',
  'no_indexscan',
  'no_seqscan',
] as const;

export type Choice = (typeof CHOICES)[number];

export interface StatementStatus {
  readonly database: string;
  readonly dbid: number;
  /** The role that ran it. */
  readonly userid: number;
  /** A signed 64-bit number, in decimal. */
  readonly queryid: string;
  /** The text, with every constant and comment taken out. */
  readonly query: string;
  readonly calls: number;
  readonly state: 'learning' | 'settled' | 'pinned';
  /** Where constants lead to different choices, the one that saved most. */
  readonly choice: Choice;
  /** The usual time of one execution under PostgreSQL's plan; null until it has run to its end. */
  readonly postgres_ms: number | null;
  /** The same under the chosen plan, its extra planning included. */
  readonly chosen_ms: number | null;
  /** Over all calls, from measured runs of both plans. Trials are not taken off. */
  readonly saved_ms: number;
  /** Time spent on trials, over all calls. */
  readonly trial_ms: number;
  /** Time spent on all calls, trials included. */
  readonly total_ms: number;
  /** A sentence. */
  readonly reason: string;
  /** Outlines of the plans: a line for each node, indented, without constants. */
  readonly postgres_plan: string;
  readonly chosen_plan: string | null;
}

/** For the whole daemon. The counters only grow, also when statements are reset or forgotten. */
export interface GuardTotals {
  /** In runs of a chosen plan that were faster than PostgreSQL's, and in those that were slower. */
  readonly savedMs: number;
  readonly lostMs: number;
  readonly trialMs: number;
  readonly trials: { readonly won: number; readonly lost: number; readonly inconclusive: number };
  /** Plans that were chosen and later given up for PostgreSQL's. */
  readonly reversions: number;
}

/** What the page and the metrics read. */
export interface GuardStatus {
  statements(): StatementStatus[];
  totals(): GuardTotals;
}
