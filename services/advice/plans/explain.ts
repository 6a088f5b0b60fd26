/** Plans and times one call. */
import type { PlanNode } from '../../query/plan.js';
import { planFingerprint } from '../../query/plan.js';
import type { Trial } from '../server/sandbox.js';
import { PREPARED, setLocal } from '../server/sandbox.js';
import type { Call } from '../statements/statement.js';
import { boundSql } from '../statements/statement.js';
import { nodesOf } from './nodes.js';

export interface Explained {
  readonly plan: PlanNode;
  /** Equal for plans that do the same work. */
  readonly fingerprint: string;
  /** Planning and execution. */
  readonly ms: number;
  readonly planningMs: number;
  readonly usesJit: boolean;
  readonly jitMs: number;
  /** As pg_stat_statements and pg_hint_plan know the statement, if the server computes that. */
  readonly queryId?: string;
}

interface Output {
  readonly Plan: PlanNode;
  readonly 'Planning Time'?: number;
  readonly 'Execution Time'?: number;
  readonly JIT?: { readonly Options: object; readonly Timing?: { readonly Total: number } };
}

/** Reading the clock at every row slows some plans severalfold, so only `profile` does, and its time is not compared. */
const OPTIONS = { plan: 'VERBOSE', time: 'ANALYZE, VERBOSE, TIMING OFF', profile: 'ANALYZE, VERBOSE' };

/** Planning alone has its own timeout, so that a short one for executions still leaves a plan to examine. */
const PLANNING_TIMEOUT_MS = 30_000;

async function explainPrepared(trial: Trial, call: Call, run: (sql: string) => Promise<string>): Promise<string> {
  const list = (items: readonly string[]): string => (items.length > 0 ? `(${items.join(', ')})` : '');
  await trial.read(`PREPARE ${PREPARED} ${list(call.types)} AS ${call.form.sql}`);
  const drop = trial.afterwards(`DEALLOCATE ${PREPARED}`);
  try {
    // An EXPLAIN counts as an execution in the choice between custom and generic plans.
    for (const values of call.earlier ?? [])
      await trial.read(`EXPLAIN (COSTS OFF) EXECUTE ${PREPARED} ${list(values)}`);
    return await run(`EXECUTE ${PREPARED} ${list(call.values)}`);
  } finally {
    await drop();
  }
}

/** The settings under which a call's reading form is planned as the statement itself would be. */
export function settingsOf({ form, settings }: Call): string[] {
  return setLocal({ ...settings, ...(form.isReduced && { max_parallel_workers_per_gather: '0' }) });
}

export function explain(trial: Trial, call: Call, mode: keyof typeof OPTIONS, timeoutMs?: number): Promise<Explained> {
  const run = async (sql: string): Promise<string> =>
    (
      await trial.read(
        `EXPLAIN (${OPTIONS[mode]}, FORMAT JSON) ${sql}`,
        mode === 'plan' ? PLANNING_TIMEOUT_MS : timeoutMs,
      )
    ).rows[0][0] ?? '';
  return trial.undoing(async () => {
    for (const sql of settingsOf(call)) await trial.change(sql);
    // A function keeps its plans when a setting changes.
    if (call.hidesWork) await trial.change('DISCARD PLANS');
    const text = call.earlier ? await explainPrepared(trial, call, run) : await run(boundSql(call));
    const [{ Plan: plan, JIT: jit, ...times }]: Output[] = JSON.parse(text);
    const planningMs = times['Planning Time'] ?? 0;
    const filters = nodesOf(plan).map(({ node }) => node.Filter);
    return {
      plan,
      fingerprint: planFingerprint(plan, JSON.stringify([jit?.Options, filters])),
      ms: planningMs + (times['Execution Time'] ?? 0),
      planningMs,
      usesJit: jit !== undefined,
      jitMs: jit?.Timing?.Total ?? 0,
      // JSON.parse would round it.
      queryId: /^ {4}"Query Identifier": (-?\d+)/m.exec(text)?.[1],
    };
  });
}
