/** The lines of a bench log. Fields may be added; any other change needs a new version. */
import type { PlanNode } from './plan.js';

export const LOG_FORMAT = 'rowcast-bench';
export const LOG_VERSION = 1;

export const BASELINE = 'postgres';
export const EXACT = 'exact';

export interface WorkloadName {
  readonly workload: string;
  readonly scenario?: string;
  readonly split?: 'in-distribution' | 'ood';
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
export interface Outcome {
  readonly outcome: 'ok' | 'timeout' | 'error';
  readonly error?: string;
  readonly planningMs?: number;
  readonly executionMs?: number;
  /** With actual rows in a timed round that ended in time. */
  readonly plan?: PlanNode;
  readonly queryId?: string;
  /** The extension's own account, from EXPLAIN. */
  readonly counts?: { readonly applied: number; readonly status: string };
  /** In round 0. `unstable` means that PostgreSQL's own plan gave another result when run again. */
  readonly result?: { readonly rows: number; readonly hash: string; readonly unstable?: boolean };
}

export interface ExecutionRecord extends WorkloadName, Environment, Outcome {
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

export interface EndRecord {
  readonly type: 'end';
  readonly run: string;
}

export type LogRecord = RunRecord | ExecutionRecord | EndRecord;

export interface Run {
  readonly header: RunRecord;
  readonly executions: ExecutionRecord[];
  finished: boolean;
}

export function groupBy<T>(items: readonly T[], keyOf: (item: T) => unknown): T[][] {
  const groups = new Map<string, T[]>();
  for (const item of items) {
    const key = JSON.stringify(keyOf(item));
    if (!groups.get(key)?.push(item)) groups.set(key, [item]);
  }
  return [...groups.values()];
}
