/** Compares the arms of one statement. */

import { planFingerprint } from '../../query/plan.js';
import type { Interval, Measure } from './interval.js';
import { difference, intervalOf, meanOf, sum } from './interval.js';
import type { StatementLearning } from './learning-summary.js';
import { learningOf } from './learning-summary.js';
import type { ExecutionRecord, LearningRecord, RunRecord } from './records.js';
import { AUTO, BASELINE } from './records.js';

/** A smaller difference is never a regression, whatever its share of the statement's time. */
const LEAST_CHANGE_MS = 1;

/** `unclear`: faster or slower by more than the tolerance, but within the noise. */
export type Change = 'faster' | 'same' | 'unclear' | 'slower';

export interface ArmTiming {
  readonly arm: string;
  readonly planning: Measure;
  /** Shared by the arms that have one plan. */
  readonly execution: Measure;
  readonly total: Measure;
  /** From this arm's own executions alone. */
  readonly unpooledMs: number;
  readonly fingerprint: string;
  readonly timedOut: boolean;
  /** A timed execution, with actual rows if any has them. */
  readonly example: ExecutionRecord;
}

export interface ArmComparison extends ArmTiming {
  readonly saved: Measure;
  readonly samePlan: boolean;
  readonly change: Change;
  /** `unknown` after a timeout, or when the statement's result varies by itself. */
  readonly result: 'equal' | 'different' | 'unknown';
}

export interface Comparison {
  readonly statement: ExecutionRecord;
  /** In the run's order, so PostgreSQL's is first, and the guard's is last. */
  readonly arms: readonly ArmComparison[];
  readonly learning?: StatementLearning;
}

function timingsOf(header: RunRecord, timed: readonly ExecutionRecord[]): ArmTiming[] {
  const pools = new Map<string, number[]>();
  return header.arms.map((arm) => {
    const own = timed.filter((execution) => execution.arm === arm);
    const ended = own.filter((execution) => execution.outcome === 'ok');
    const fingerprint = [
      ...new Set(own.map(({ plan, jit, rescuePlan }) => rescuePlan ?? (plan ? planFingerprint(plan, jit) : arm))),
    ]
      .sort()
      .join();
    // The limit is a known lower bound: it adds no noise, and it includes planning.
    const times =
      ended.length > 0 ? own.map((one) => one.executionMs ?? header.timeoutMs) : [header.timeoutMs, header.timeoutMs];
    // The guard makes its own plan during the execution, and other arms must not share or thin out that cost.
    const isApart = header.auto && arm === AUTO && fingerprint !== pools.keys().next().value;
    const pool = (!isApart && pools.get(fingerprint)) || [];
    pools.set(fingerprint, pool);
    pool.push(...times);
    const [planning, execution] = [meanOf(ended.map((one) => one.planningMs ?? 0)), meanOf(pool)];
    return {
      arm,
      planning,
      execution,
      total: sum([planning, execution]),
      unpooledMs: intervalOf(sum([planning, meanOf(times)])).mean,
      fingerprint,
      timedOut: ended.length < own.length,
      example: ended[0] ?? own[0],
    };
  });
}

function changeOf(saved: Interval, baselineMs: number, tolerancePercent: number): Change {
  const size = Math.abs(saved.mean);
  if (size <= Math.max(LEAST_CHANGE_MS, (baselineMs * tolerancePercent) / 100)) return 'same';
  if (size > (saved.margin ?? 0)) return saved.mean > 0 ? 'faster' : 'slower';
  return 'unclear';
}

function resultOf(executions: readonly ExecutionRecord[], arm: string): ArmComparison['result'] {
  const [expected, actual] = [BASELINE, arm].map(
    (name) => executions.find((execution) => execution.arm === name && execution.result)?.result,
  );
  if (!expected || !actual || expected.unstable) return 'unknown';
  return expected.hash === actual.hash ? 'equal' : 'different';
}

/** The guard's results are checked at each execution that it learns from. */
function learnedResultOf(
  executions: readonly ExecutionRecord[],
  learning: readonly LearningRecord[],
): ArmComparison['result'] {
  if (resultOf(executions, BASELINE) === 'unknown') return 'unknown';
  if (learning.some(({ isDifferent }) => isDifferent)) return 'different';
  const hashes = new Set(learning.flatMap(({ arm, result }) => (arm === BASELINE && result ? [result.hash] : [])));
  return learning.some(({ arm, result }) => arm === AUTO && result && hashes.has(result.hash)) ? 'equal' : 'unknown';
}

/** Undefined until every arm has a timed execution. */
export function compareArms(
  header: RunRecord,
  executions: readonly ExecutionRecord[],
  learning: readonly LearningRecord[] = [],
): Comparison | undefined {
  const timed = executions.filter((execution) => execution.round > 0);
  if (!header.arms.every((arm) => timed.some((execution) => execution.arm === arm))) return undefined;
  const timings = timingsOf(header, timed);
  const [baseline] = timings;
  const arms = timings.map((timing) => {
    const saved = difference(baseline.total, timing.total);
    const change = changeOf(intervalOf(saved), intervalOf(baseline.total).mean, header.tolerancePercent);
    const samePlan = timing.fingerprint === baseline.fingerprint;
    const newlyTimedOut = timing.timedOut && !baseline.timedOut && !samePlan;
    const isAuto = header.auto && timing.arm === AUTO;
    const result = isAuto ? learnedResultOf(executions, learning) : resultOf(executions, timing.arm);
    return { ...timing, saved, samePlan, result, change: newlyTimedOut ? 'slower' : change };
  });
  const settledShare = intervalOf(timings[timings.length - 1].total).mean / intervalOf(baseline.total).mean;
  return {
    statement: baseline.example,
    arms,
    learning: header.auto && learningOf(learning, header.auto.executions, settledShare),
  };
}
