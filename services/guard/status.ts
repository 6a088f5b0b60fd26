/** What the guard shows of its work: the rows of the views, and the headline. */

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
  'cached_subquery',
  'split_or',
  'implied_bound',
  'hashed_not_in',
  'join_limits',
  'more_memory',
  'last_good',
] as const;

export type Choice = (typeof CHOICES)[number];

/** `last_good` is one plan of one statement, and not a way to plan. */
export const PINNABLE: readonly Choice[] = CHOICES.filter((choice) => choice !== 'last_good');

export interface StatementStatus {
  readonly database: string;
  readonly dbid: number;
  /** The role that ran it. */
  readonly userid: number;
  /** A signed 64-bit number, in decimal: the first that was seen for this shape. */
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
  /** Over all calls, from measured runs of both plans. Trials and wasted attempts are not taken off. */
  readonly saved_ms: number;
  /** Time spent on trials, over all calls. */
  readonly trial_ms: number;
  /** Time spent on all calls, trials and wasted attempts included. */
  readonly total_ms: number;
  /** A sentence. */
  readonly reason: string;
  /** Outlines of the plans: a line for each node, indented, without constants. */
  readonly postgres_plan: string;
  readonly chosen_plan: string | null;
  /** Null for a statement that only an extension without shapes has reported. */
  readonly shape: string | null;
  readonly queryids: readonly string[];
  /** Why PostgreSQL's plan is slower, in a sentence. */
  readonly cause: string | null;
  /** Where `postgres_ms` is null: how long PostgreSQL's plan ran without finishing. */
  readonly postgres_floor_ms: number | null;
  /** Some of `saved_ms` was measured against such a floor. */
  readonly saved_is_floor: boolean;
  readonly wasted_ms: number;
  /** The time of its calls over SLOW_MS. */
  readonly slow_ms: number;
  readonly p95_ms: number | null;
  readonly max_ms: number;
  readonly rescued_calls: number;
  readonly cancelled_calls: number;
  readonly last_call: string | null;
}

export const INCIDENT_KINDS = ['flip', 'rescue'] as const;
export const INCIDENT_ACTIONS = ['reverted', 'switched', 'nothing'] as const;

/** A plan flip or a rescue, with its repeats. The plans, times and cause are those of the latest. */
export interface IncidentStatus {
  readonly database: string;
  readonly dbid: number;
  readonly userid: number;
  readonly queryid: string;
  readonly query: string;
  readonly kind: (typeof INCIDENT_KINDS)[number];
  readonly first_at: string;
  readonly last_at: string;
  readonly occurrences: number;
  readonly suffered_calls: number;
  readonly cause: string;
  readonly action: (typeof INCIDENT_ACTIONS)[number];
  readonly choice: Choice;
  /** The statement's time before a flip. */
  readonly usual_ms: number | null;
  /** How long PostgreSQL's plan had run when it was paused. */
  readonly paused_ms: number;
  readonly chosen_ms: number | null;
  readonly postgres_plan: string;
  readonly chosen_plan: string | null;
}

/** A setting of the whole database that would give much of the gain without Rowcast. */
export interface Advice {
  readonly setting: string;
  /** Of the time that was saved. */
  readonly share: number;
  readonly text: string;
}

/** The headline of a database. Unlike a sum of its statements, it includes those that were forgotten. */
export interface Summary {
  readonly calls: number;
  readonly saved_ms: number;
  readonly saved_is_floor: boolean;
  readonly trial_ms: number;
  readonly wasted_ms: number;
  /** Spent on keeping the model fresh, in the daemon and on the server. */
  readonly refresh_ms: number;
  /** Saved, less trials, wasted attempts and refreshes. */
  readonly net_ms: number;
  /** As a statement's. */
  readonly total_ms: number;
  readonly unwatched_ms: number;
  readonly advice: readonly Advice[];
}

/** For the whole daemon. The counters only grow, also when statements are reset or forgotten. */
export interface GuardTotals {
  /** In runs of a chosen plan that were faster than PostgreSQL's, and in those that were slower. */
  savedMs: number;
  lostMs: number;
  trialMs: number;
  wastedMs: number;
  refreshMs: number;
  readonly trials: { won: number; lost: number; inconclusive: number };
  /** Plans that were chosen and later given up for PostgreSQL's. */
  reversions: number;
  bannedRewrites: number;
  /** Without their repeats. */
  readonly incidents: Record<IncidentStatus['kind'], number>;
}

/** What the metrics read. */
export interface GuardStatus {
  statements(): StatementStatus[];
  incidents(windowMs?: number): IncidentStatus[];
  totals(): GuardTotals;
}
