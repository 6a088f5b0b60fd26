/** The lines of a bench log. Fields may be added; any other change needs a new version. */
import type { StatementStatus } from '../../guard/status.js';
import type { PlanNode } from '../../query/plan.js';

export const LOG_FORMAT = 'rowcast-bench';
export const LOG_VERSION = 1;

export const BASELINE = 'postgres';
export const EXACT = 'exact';
export const AUTO = 'auto';

export interface WorkloadName {
  readonly workload: string;
  readonly scenario?: string;
  readonly split?: 'in-distribution' | 'ood';
}

export interface AutoTerms {
  /** The most executions of a statement that the guard may learn from. */
  readonly executions: number;
  /** Whether learning ends once the statement has settled. */
  readonly stopsEarly: boolean;
}

export interface StreamTerms {
  readonly clients: number;
  /** How long a client waits after each call. */
  readonly pauseMs: number;
}

export interface RunRecord {
  readonly type: 'run';
  readonly format: typeof LOG_FORMAT;
  readonly version: number;
  readonly run: string;
  /** A hash of all that must be the same for the run to be resumed. */
  readonly identity: string;
  readonly startedAt: string;
  readonly rowcast: string;
  readonly seed: number;
  readonly repeats: number;
  readonly timeoutMs: number;
  /** How much slower a statement may get before it is a regression. */
  readonly tolerancePercent: number;
  readonly arms: readonly string[];
  /** Present when the arm called `auto` is the guard's, and not a model that was given that name. */
  readonly auto?: AutoTerms;
  /** Present in a stream's run, which has passes in place of executions. */
  readonly stream?: StreamTerms;
}

export interface Hardware {
  readonly cpu: string;
  readonly cpus: number;
  readonly memoryBytes: number;
}

export interface Environment {
  readonly server: {
    readonly version: string;
    readonly database: string;
    readonly settings: Readonly<Record<string, string>>;
  };
  /** The server's is absent when the role may not read it. */
  readonly hardware: { readonly server?: Hardware; readonly client: Hardware; readonly profile?: string };
}

/** What one statement did under one arm. */
export interface Measurement {
  readonly outcome: 'ok' | 'timeout' | 'error';
  readonly error?: string;
  readonly planningMs?: number;
  readonly executionMs?: number;
  /** With actual rows in a timed round that ended in time. */
  readonly plan?: PlanNode;
  /** The outline of the plan that gave the rows, where mode auto replaced `plan` while it ran. */
  readonly rescuePlan?: string;
  /** The JIT options in force, when the plan was compiled. */
  readonly jit?: string;
  readonly queryId?: string;
  /** The extension's own account, from EXPLAIN. */
  readonly counts?: { readonly applied: number; readonly status: string };
  /** In round 0. `unstable` means that PostgreSQL's own plan gave another result when run again. */
  readonly result?: { readonly rows: number; readonly hash: string; readonly unstable?: boolean };
}

export interface ExecutionRecord extends WorkloadName, Environment, Measurement {
  readonly type: 'execution';
  readonly run: string;
  readonly target: string;
  /** The statement's place in its workload, from 1, and its line in the file. */
  readonly query: number;
  readonly line: number;
  readonly sql: string;
  readonly arm: string;
  /** Round 0 warms up and takes the result; the others are timed. */
  readonly round: number;
  readonly at: string;
  readonly model?: { readonly kind: string; readonly checksum: string };
}

/** A real execution in the learning phase: the `auto` arm's, or one of PostgreSQL's plan to compare it with. */
export interface LearningRecord
  extends Pick<
    ExecutionRecord,
    'run' | 'target' | 'workload' | 'query' | 'arm' | 'at' | 'outcome' | 'error' | 'result'
  > {
  readonly type: 'learning';
  /** From 1. PostgreSQL's has the number of the execution that it came before. */
  readonly execution: number;
  /** By the client's clock. */
  readonly ms: number;
  /** The trials since the execution before, by the guard's account. They run apart; in a log of 0.2, within `ms`. */
  readonly trialMs?: number;
  /** The result was not PostgreSQL's. */
  readonly isDifferent?: boolean;
  /** The guard's verdict afterwards. Absent until the server has reported the statement. */
  readonly guard?: Pick<StatementStatus, 'state' | 'choice' | 'reason'> & { readonly queryId: string };
}

/** How many of the sub-plans that the planner asked for have an exact count. */
export interface Coverage {
  readonly subplans: number;
  readonly counted: number;
  readonly isOverBudget: boolean;
}

export interface CountingRecord extends Coverage {
  readonly type: 'counting';
  readonly run: string;
  readonly target: string;
}

export interface Call extends Pick<Measurement, 'outcome' | 'error' | 'result'> {
  /** When it was sent, from the start of its pass. */
  readonly atMs: number;
  /** By the client's clock. */
  readonly ms: number;
}

/** One arm's whole pass over a stream. */
export interface PassRecord
  extends Environment,
    Pick<ExecutionRecord, 'run' | 'target' | 'workload' | 'arm' | 'at' | 'model'> {
  readonly type: 'pass';
  readonly elapsedMs: number;
  /** Each is absent where it could not be read. */
  readonly cpuMs: { readonly server?: number; readonly daemon?: number };
  /** In the order of the workload. */
  readonly calls: readonly Call[];
}

/** Follows the last pass over a stream. */
export interface StreamRecord extends Pick<ExecutionRecord, 'run' | 'target' | 'workload'> {
  readonly type: 'stream';
  /** Each call's line in the file. */
  readonly lines: readonly number[];
  /** The indexes of the calls that are the first of their statement. */
  readonly firstCalls: readonly number[];
  /** The indexes of the calls to which PostgreSQL alone gave more than one result. */
  readonly varying: readonly number[];
}

export interface EndRecord {
  readonly type: 'end';
  readonly run: string;
}

export type LogRecord =
  RunRecord | ExecutionRecord | LearningRecord | CountingRecord | PassRecord | StreamRecord | EndRecord;

export interface Run {
  readonly header: RunRecord;
  readonly executions: ExecutionRecord[];
  readonly learning: LearningRecord[];
  readonly countings: CountingRecord[];
  readonly passes: PassRecord[];
  readonly streams: StreamRecord[];
  finished: boolean;
}

export function emptyRun(header: RunRecord): Run {
  return { header, executions: [], learning: [], countings: [], passes: [], streams: [], finished: false };
}

/** A record of a type that a later release added is passed over. */
export function addRecord(run: Run, record: LogRecord): void {
  if (record.type === 'execution') run.executions.push(record);
  else if (record.type === 'learning') run.learning.push(record);
  else if (record.type === 'counting') run.countings.push(record);
  else if (record.type === 'pass') run.passes.push(record);
  else if (record.type === 'stream') run.streams.push(record);
  else if (record.type === 'end') run.finished = true;
}

/** Identifies a statement within a run. */
export function statementKey({
  target,
  workload,
  query,
}: Pick<ExecutionRecord, 'target' | 'workload' | 'query'>): string {
  return JSON.stringify([target, workload, query]);
}

/** One statement's learning records, without those of an attempt that a resumed run had to give up. */
export function currentLearning(records: readonly LearningRecord[]): LearningRecord[] {
  const start = records.findLastIndex(({ arm, execution }) => arm === BASELINE && execution === 1);
  return records.slice(Math.max(start, 0));
}

export function byKey<T, K>(items: readonly T[], keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) {
    const key = keyOf(item);
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return groups;
}

/** Keys are compared as JSON. */
export function groupBy<T>(items: readonly T[], keyOf: (item: T) => unknown): T[][] {
  return [...byKey(items, (item) => JSON.stringify(keyOf(item))).values()];
}
