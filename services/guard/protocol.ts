/** What the extension and the guard tell each other on POST /v1/sync and /v1/trials. Times are in milliseconds. */

export interface Database {
  readonly name: string;
  readonly system: string;
  readonly oid: number;
}

/** What a verdict is about. */
export interface Subject {
  readonly userid: number;
  /** A hash of the statement without its constants, list lengths, OIDs and schemas. */
  readonly shape: string;
  /** A hash of PostgreSQL's plan, the size class of its cost, and the session's planner settings. */
  readonly situation: number;
}

export interface NamedSubject extends Subject {
  readonly queryid: string;
}

/** Sums since the last sync. A call is in one of the four kinds, and an absent sum is 0. */
export interface Runs extends NamedSubject {
  readonly postgresCalls?: number;
  readonly postgresMs?: number;
  /** Of PostgreSQL's plan. */
  readonly cancelledCalls?: number;
  readonly cancelledMs?: number;
  /** A verdict's or a pin's plan gave the rows. */
  readonly chosenCalls?: number;
  readonly chosenMs?: number;
  readonly rescuedCalls?: number;
  readonly rescuedMs?: number;
  /** Those of `postgresCalls` in which the chosen plan was late or failed. */
  readonly lostCalls?: number;
  /** Callers' time in attempts and plannings that gave no rows. */
  readonly wastedMs?: number;
  /** What the trials' worker took besides the trials that it reported. */
  readonly trialMs?: number;
  readonly maxMs?: number;
  /** Calls by time. Bucket i is up to 2^(i-4) ms. */
  readonly histogram?: readonly number[];
}

export interface StatementEvent extends NamedSubject {
  readonly type: 'statement';
  /** With its constants. */
  readonly text: string;
  readonly postgresPlan?: string;
}

export interface IncidentEvent extends NamedSubject {
  readonly type: 'rescue' | 'flip';
  /** Since 1970. */
  readonly at: number;
  readonly switches: number;
  readonly plan: number;
  readonly skeleton?: string;
  readonly postgresPlan?: string;
  readonly chosenPlan?: string;
  /** How long PostgreSQL's plan had run, unfinished. */
  readonly pausedMs: number;
  readonly chosenMs: number;
  /** The statement's time before a flip. */
  readonly usualMs?: number;
  readonly cause: string;
  readonly sufferedCalls: number;
  readonly done: 'switched' | 'reverted' | 'nothing';
}

export type SyncEvent =
  | StatementEvent
  | IncidentEvent
  | (Subject & { readonly type: 'suffered'; readonly calls: number })
  | (Subject & { readonly type: 'dropped'; readonly why: 'late' | 'failed' | 'unplannable' });

export interface SyncRequest {
  readonly database: Database;
  /** The shared memory that reports. A primary and its standby have one each for the same database. */
  readonly store: number;
  /** Repeated if the reply was lost. */
  readonly sequence: number;
  /** The `version` and `epoch` of the last reply. */
  readonly since: number;
  readonly epoch: number;
  readonly runs?: readonly Runs[];
  readonly events?: readonly SyncEvent[];
  readonly unwatchedMs?: number;
}

export interface Verdict extends Subject {
  /** A set of the switches in candidates.ts; 0 for PostgreSQL's plan. */
  readonly switches: number;
  readonly plan: number;
  readonly skeleton?: string;
  /** 0 if unknown. */
  readonly postgresMs: number;
  readonly chosenMs: number;
  /** For EXPLAIN. */
  readonly choice: string;
  readonly reason: string;
  /** A call is sampled for a search once the subject has run this much longer, or when one takes over `searchOverMs`. */
  readonly searchAfterMs: number;
  readonly searchOverMs?: number;
  /** The switches of rewrites that must not be used. */
  readonly banned?: number;
  /** A trial has confirmed the plan. Otherwise only a rescue speaks for it. */
  readonly proven?: true;
  /** The backends are to forget the subject. */
  readonly reset?: true;
}

export interface Pin {
  readonly queryid: string;
  readonly shape?: string;
  readonly switches: number;
}

export interface SyncReply {
  readonly epoch: number;
  readonly version: number;
  readonly more?: true;
  /** Drop every verdict first. */
  readonly forget?: true;
  /** The version at which they were dropped. A store that has passed it has done so already. */
  readonly forgetVersion?: number;
  readonly verdicts: readonly Verdict[];
  /** Subjects whose text is not known. */
  readonly describe: readonly Subject[];
  readonly pins: readonly Pin[];
}

/** A run of one plan in the trial worker. Its rows were thrown away. */
export interface Trial {
  readonly switches: number;
  /** `cut`: stopped at its limit. `same`: its plan was in `skipPlans`. `killed`: its process had to be ended. */
  readonly end: 'finished' | 'cut' | 'failed' | 'same' | 'killed';
  /** A hash of the plan's tree. */
  readonly plan?: number;
  /** Without waiting for a core. A caller pays for PostgreSQL's planning anyway, so only a candidate's is in it. */
  readonly ms: number;
  readonly planMs?: number;
  /** With that of parallel workers. */
  readonly cpuMs?: number;
  readonly rows?: number;
  /** A hash of the rows, whatever their order. */
  readonly checksum?: number | string;
  readonly skeleton?: string;
  readonly outline?: string;
}

/** One step of a search, which tries plans with the constants of one sampled call. */
export interface TrialsRequest extends NamedSubject {
  readonly database: Database;
  /** Hashes of the constants, of the tables' indexes and of PostgreSQL's plan. */
  readonly values: number;
  readonly indexes: number;
  readonly postgresPlan: number;
  readonly callerMs: number;
  readonly callerEnd: 'finished' | 'cancelled' | 'rescued' | 'chosen';
  /** What PostgreSQL's plan has, and the switches from 1024 up that apply. */
  readonly features: number;
  readonly offered: number;
  /** No core is idle. */
  readonly isBusy?: boolean;
  /** All of this search so far. */
  readonly trials: readonly Trial[];
}

export interface TrialOrder {
  readonly switches: number;
  readonly limitMs: number;
  readonly skipPlans: readonly number[];
  /** Makes this very plan again. */
  readonly skeleton?: string;
}

export type TrialsReply = { readonly try: TrialOrder } | { readonly done: true };

/** What is kept of an outline or a sentence. */
export const clipped = (text = '', length = 4096): string => text.slice(0, length);
export const MAX_CAUSE_LENGTH = 500;

/** What the extension has room for. */
export const LIMITS = { verdicts: 100, describe: 100, pins: 128, reasonLength: 159, trials: 100 } as const;
