/** What the extension and the guard tell each other on POST /v1/guard. docs/internals/guard.md explains the design. */

/** What one execution of a plan used. Times are in milliseconds. */
export interface Usage {
  readonly ms: number;
  /** The CPU time of the backend, and that of its parallel workers. */
  readonly cpu: number;
  readonly workerCpu: number;
  /** How many of these processes could run at once. */
  readonly processes: number;
  /** Buffers touched, and how many of them were not in shared buffers. */
  readonly blocks: number;
  readonly reads: number;
  /** How often the backend went to sleep: for the disk, a lock, its workers or the client. */
  readonly sleeps: number;
}

/** Rows seen at a plan node: the query block's number, a bit for each of its relations, and 1 if that is a floor. */
export type ObservedRows = readonly [block: number, relations: number, rows: number, isFloor: number];

/** A plan that ran beside the statement's own, on the same snapshot and constants. Its rows were thrown away. */
export interface Trial extends Usage {
  /** A set of the switches in candidates.ts; 0 for PostgreSQL's plan. */
  readonly switches: number;
  /** A hash of the plan's tree. */
  readonly plan: number;
  /**
   * `cut`: stopped at its deadline. `same`: PostgreSQL's plan or the one that had just run. `known`: one that lost
   * before. `no_counts`: the daemon's counts did not come in time.
   */
  readonly end: 'finished' | 'cut' | 'failed' | 'same' | 'known' | 'no_counts';
  readonly outline?: string;
}

/** `twice`: it only reads. `once`: it writes, locks rows or calls a volatile function. `never`: it reads remote data. */
export type Repeatability = 'twice' | 'once' | 'never';

export interface Subject {
  readonly userid: number;
  readonly queryid: string;
  /** A hash of PostgreSQL's plan, the size class of its cost, and the session's planner settings. */
  readonly situation: number;
}

/** One execution. Its times include the planning of a chosen plan, but not PostgreSQL's own planning. */
export interface Run extends Subject, Usage {
  /** A hash of the constants and parameters; 0 if unknown. */
  readonly values: number;
  /** A hash of the tables' indexes; 0 if unknown. */
  readonly indexes: number;
  readonly repeatable?: Repeatability;
  /** The features of PostgreSQL's plan, as the bits in candidates.ts. */
  readonly features: number;
  /** PostgreSQL's own planning; 0 for a cached plan. */
  readonly planMs: number;
  /** The part of `ms` spent on sending rows, where it was measured. */
  readonly sendMs: number;
  readonly switches: number;
  readonly plan: number;
  readonly end: 'finished' | 'cancelled' | 'failed';
  /** Why trials that were asked for could not be made. */
  readonly blocked?: 'serializable' | 'timeout' | 'standby' | 'partial';
  readonly trials?: readonly Trial[];
  readonly observed?: readonly ObservedRows[];
  readonly text?: string;
  /** Of the plan that ran. */
  readonly outline?: string;
}

export interface Database {
  readonly name: string;
  readonly system: string;
  readonly oid: number;
}

export interface GuardRequest {
  readonly database: Database;
  /** Executions since the backend's last request. */
  readonly runs: readonly Run[];
  /** The statement that is about to run. */
  readonly ask?: Subject & { readonly explain?: boolean };
}

/** What a backend is to do in one situation. Every list is flat, which keeps the extension's parser small. */
export interface Directive {
  /** 0 for a statement that is too quick to be reported. */
  readonly watch: 0 | 1;
  /** It holds for this many executions, or until one takes `alarmMs`, makes a trial or is observed. */
  readonly lease?: number;
  readonly alarmMs?: number;
  /** Plan with these switches, if the plan is among `plans` and the constants among `values`. An absent list admits all. */
  readonly use?: number;
  readonly plans?: readonly number[];
  readonly values?: readonly number[];
  /** Admits other constants than `values` too. With those, PostgreSQL's plan takes over after this long. */
  readonly deadlineMs?: number;
  /** Pairs of switches and a deadline, as a share of the fastest time in this execution. */
  readonly tryAfterPostgres?: readonly number[];
  readonly tryAfterChosen?: readonly number[];
  /** PostgreSQL's plan is followed by no trial or observation if it took under `minMs`, or ran with `skipValues`. */
  readonly minMs?: number;
  readonly skipValues?: readonly number[];
  /** Plans that have lost. */
  readonly skipPlans?: readonly number[];
  /** ObservedRows, one after another, for the switch `feedback`. */
  readonly rows?: readonly number[];
  /** Asks for the rows at the plan's nodes. */
  readonly observe?: 1;
  /** Asks for the statement's text and the plan's outline. */
  readonly describe?: 1;
  /** For EXPLAIN. */
  readonly choice?: string;
  readonly reason?: string;
}

/** A backend drops all its directives when `epoch` changes: at a pin, a reset or a restart. */
export type GuardReply = { readonly epoch: number } & Partial<Directive>;

/** The longest lists that the extension keeps (watch/directive.h). */
export const LIMITS = { plans: 8, values: 32, skipPlans: 24, rows: 48 } as const;
