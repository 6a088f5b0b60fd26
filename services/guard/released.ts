/**
 * POST /v1/guard, for an extension that is older than the daemon. Such an extension could only make trials in its
 * callers' sessions, so it is asked for none. Its runs are counted, and it is given its pins and its earlier verdicts.
 */
import { baselineOf } from './baseline.js';
import { switchesOf } from './candidates.js';
import type { DatabaseGuard } from './database.js';
import { describeVerdict } from './describe.js';
import { histogramOf } from './figures.js';
import type { Database } from './protocol.js';
import { countRuns } from './record.js';
import { redact } from './redact.js';
import { revert } from './winner.js';

interface Subject {
  readonly userid: number;
  readonly queryid: string;
  readonly situation: number;
}

export interface Usage {
  readonly ms: number;
  readonly cpu: number;
  readonly workerCpu: number;
  readonly processes: number;
  readonly sleeps: number;
}

/** A serial run that hardly slept counts by its CPU time, so that a busy machine does not make a plan look slow. */
export function ownMs({ ms, cpu, workerCpu, processes, sleeps }: Usage): number {
  return processes === 1 && sleeps <= 20 ? Math.min(ms, cpu + workerCpu) : ms;
}

/** One execution. `planMs` is PostgreSQL's own planning, which is not in `ms`. */
export interface Run extends Subject, Usage {
  readonly planMs: number;
  readonly switches: number;
  readonly end: 'finished' | 'cancelled' | 'failed';
  readonly trials?: readonly { readonly ms: number }[];
  readonly text?: string;
  /** Of the plan that ran. */
  readonly outline?: string;
}

export interface GuardRequest {
  readonly database: Database;
  readonly runs: readonly Run[];
  /** The statement that is about to run. */
  readonly ask?: Subject & { readonly explain?: boolean };
}

/** What a backend is to do in one situation, for `lease` executions. */
export interface Directive {
  /** 0 for a statement that is too quick to be reported. */
  readonly watch: 0 | 1;
  readonly lease?: number;
  /** A run that takes longer ends the lease. */
  readonly alarmMs?: number;
  /** Plan with these switches, if the plan is among `plans` and the constants among `values`. An absent list admits all. */
  readonly use?: number;
  readonly plans?: readonly number[];
  readonly values?: readonly number[];
  /** The rows seen at plan nodes, for the switch `feedback`. */
  readonly rows?: readonly number[];
  /** Asks for the statement's text and the plan's outline. */
  readonly describe?: 1;
  /** For EXPLAIN. */
  readonly choice?: string;
  readonly reason?: string;
}

const LEASE = 50;
/** No audit guards a verdict here, so one run this much over PostgreSQL's time ends it. */
const LATE = { share: 1.5, ms: 10 };
/** The switches that such an extension knows are under this. */
const KNOWN_SWITCHES = 1024;
const NOT_WATCHED = 'It has not run yet, or is too quick to gain.';

const lateMs = (postgresMs = Number.POSITIVE_INFINITY): number => LATE.share * postgresMs + LATE.ms;

/** Returns whether a verdict was given up. */
export function recordReleasedRun(guard: DatabaseGuard, run: Run): boolean {
  const context = guard.enter({ userid: run.userid, queryid: run.queryid, situation: run.situation });
  const { statement, situation, count } = context;
  const ms = run.planMs + ownMs(run);
  if (run.text !== undefined) statement.text = redact(run.text);
  if (run.switches === 0) situation.outline = run.outline ?? situation.outline;
  const kind = run.end !== 'finished' ? 'cancelled' : run.switches === 0 ? 'postgres' : 'chosen';
  countRuns(context, { [`${kind}Calls`]: 1, [`${kind}Ms`]: ms, maxMs: ms, histogram: histogramOf(ms) });
  for (const trial of run.trials ?? []) count({ trialMs: trial.ms });
  if (statement.pin || run.switches !== situation.winner?.switches) return false;
  if (run.end === 'failed' || ms > lateMs(baselineOf(situation)?.ms)) {
    revert(context, run.end === 'failed' ? 'failed' : 'late');
  }
  return !situation.winner;
}

export function direct(guard: DatabaseGuard, ask: NonNullable<GuardRequest['ask']>): Directive {
  const statement = guard.statementOf({ userid: ask.userid, queryid: ask.queryid });
  const pin = guard.pinFor(ask.queryid);
  if (!statement && !pin) return { watch: 0, ...(ask.explain && { choice: 'postgres', reason: NOT_WATCHED }) };
  const situation = statement?.situations.find(({ id }) => id === ask.situation);
  const winner = situation?.winner;
  const watching: Directive = {
    watch: 1,
    lease: situation ? LEASE : 1,
    describe: statement?.text && (pin || situation?.outline) ? undefined : 1,
    ...(ask.explain && describeVerdict({ pin, banned: 0 }, situation)),
  };
  if (pin) {
    const use = switchesOf(pin) < KNOWN_SWITCHES ? switchesOf(pin) : 0;
    return { ...watching, use, rows: situation?.releasedRows };
  }
  if (!situation || !winner?.released) return watching;
  const postgresMs = baselineOf(situation)?.ms;
  const alarmMs = postgresMs && lateMs(postgresMs);
  return { ...watching, use: winner.switches, ...winner.released, rows: situation.releasedRows, alarmMs };
}
