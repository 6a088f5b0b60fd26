/** The figures of the `auto` arm's learning phase. */
import type { Choice } from '../../guard/status.js';
import { quantile } from '../../support/figures.js';
import type { LearningRecord } from './records.js';
import { BASELINE, currentLearning } from './records.js';

/** An execution that takes longer than this, against its statement's usual time, is counted as an overrun. */
export const TRIAL_LIMIT = { times: 3, plusMs: 50 };

export interface StatementLearning {
  /** How many were run, and the time of each. */
  readonly executions: number;
  readonly timesMs: readonly number[];
  /** The execution from which on the guard stayed settled; 0 if it never watched; null if it did not settle. */
  readonly settledAfter: number | null;
  readonly choice: Choice;
  readonly reason: string;
  /** The median of the runs of PostgreSQL's plan. */
  readonly usualMs: number;
  /** That time, scaled by what the timed rounds showed. */
  readonly settledMs: number;
  /** Over the run's full number of executions. Those that were not run count at the settled time. */
  readonly historyMs: number;
  readonly trialMs: number;
}

export interface LearningTotals {
  /** The length of each statement's history. */
  readonly executions: number;
  readonly history: { readonly autoMs: number; readonly postgresMs: number };
  /** The same over only the executions that were run. */
  readonly measured: { readonly executions: number; readonly autoMs: number; readonly postgresMs: number };
  readonly trialMs: number;
  /** The execution that came closest to the limit, or passed it furthest. */
  readonly worst: { readonly line: number; readonly ms: number; readonly usualMs: number };
  readonly overLimit: number;
  /** Over the statements that were watched and settled; null without any. */
  readonly settledAfter: { readonly p50: number; readonly max: number } | null;
  readonly unsettled: number;
  readonly unwatched: number;
  /** How many statements ended with each choice. */
  readonly choices: Partial<Record<Choice, number>>;
}

const total = (values: readonly number[]): number => values.reduce((sum, value) => sum + value, 0);

/** `settledShare` is the statement's settled time as a share of PostgreSQL's, from the timed rounds. */
export function learningOf(
  records: readonly LearningRecord[],
  historyLength: number,
  settledShare: number,
): StatementLearning | undefined {
  const current = currentLearning(records);
  const own = current.filter(({ arm }) => arm !== BASELINE);
  if (own.length === 0) return undefined;
  const usualMs = quantile(
    current.flatMap(({ arm, ms }) => (arm === BASELINE ? [ms] : [])),
    0.5,
  );
  const timesMs = own.map(({ ms }) => ms);
  const guard = own.findLast((record) => record.guard)?.guard;
  const lastLearning = own.findLastIndex((record) => record.guard?.state === 'learning');
  const firstSettled = own.findIndex((record, i) => i > lastLearning && record.guard);
  return {
    executions: own.length,
    timesMs,
    settledAfter: !guard ? 0 : firstSettled < 0 ? null : firstSettled + 1,
    choice: guard?.choice ?? 'postgres',
    reason: guard?.reason ?? 'The guard did not watch this statement.',
    usualMs,
    settledMs: usualMs * settledShare,
    historyMs: total(timesMs) + (historyLength - own.length) * usualMs * settledShare,
    trialMs: total(own.map(({ trialMs = 0 }) => trialMs)),
  };
}

/** For each execution of a history, the time of all statements as a share of PostgreSQL's. */
export function learningCurve(
  statements: readonly { readonly learning?: StatementLearning }[],
  executions: number,
): number[] {
  const all = statements.flatMap(({ learning }) => learning ?? []);
  const usualMs = total(all.map((one) => one.usualMs));
  return Array.from(
    { length: executions },
    (_, i) => total(all.map((one) => one.timesMs[i] ?? one.settledMs)) / usualMs,
  );
}

export function learningTotals(
  statements: readonly { readonly line: number; readonly learning?: StatementLearning }[],
  executions: number,
): LearningTotals | undefined {
  const all = statements.flatMap(({ line, learning }) => (learning ? [{ line, ...learning }] : []));
  if (all.length === 0) return undefined;
  const shareOfLimit = ({ ms, usualMs }: LearningTotals['worst']): number =>
    ms / (TRIAL_LIMIT.times * usualMs + TRIAL_LIMIT.plusMs);
  const each = all.flatMap(({ line, usualMs, timesMs }) => timesMs.map((ms) => ({ line, ms, usualMs })));
  const settled = all.flatMap(({ settledAfter }) => (settledAfter ? [settledAfter] : []));
  const choices: LearningTotals['choices'] = {};
  for (const { choice } of all) choices[choice] = (choices[choice] ?? 0) + 1;
  return {
    executions,
    history: {
      autoMs: total(all.map(({ historyMs }) => historyMs)),
      postgresMs: executions * total(all.map(({ usualMs }) => usualMs)),
    },
    measured: {
      executions: each.length,
      autoMs: total(each.map(({ ms }) => ms)),
      postgresMs: total(each.map(({ usualMs }) => usualMs)),
    },
    trialMs: total(all.map(({ trialMs }) => trialMs)),
    worst: each.reduce((worst, one) => (shareOfLimit(one) > shareOfLimit(worst) ? one : worst)),
    overLimit: each.filter((one) => shareOfLimit(one) > 1).length,
    settledAfter: settled.length > 0 ? { p50: quantile(settled, 0.5), max: quantile(settled, 1) } : null,
    unsettled: all.filter(({ settledAfter }) => settledAfter === null).length,
    unwatched: all.filter(({ settledAfter }) => settledAfter === 0).length,
    choices,
  };
}
