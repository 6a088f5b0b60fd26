/** A run's figures, computed from its log alone. This is what `--json` prints and what the report draws. */

import { judgedNodes } from '../../query/plan.js';
import type { Percentiles } from '../../support/figures.js';
import { percentiles } from '../../support/figures.js';
import type { ArmComparison, Change, Comparison } from './compare.js';
import { compareArms } from './compare.js';
import type { Interval } from './interval.js';
import { intervalOf, ratioOf, sum } from './interval.js';
import type { LearningTotals, StatementLearning } from './learning-summary.js';
import { learningTotals } from './learning-summary.js';
import type { Coverage, ExecutionRecord, LearningRecord, Measurement, Run, WorkloadName } from './records.js';
import { AUTO, BASELINE, byKey, EXACT, groupBy, statementKey } from './records.js';

export interface ArmTotals {
  readonly arm: string;
  readonly planningMs: number;
  readonly executionMs: number;
  /** A lower bound when there are timeouts. */
  readonly totalMs: Interval;
  readonly unpooledMs: number;
  readonly savedMs: Interval;
  /** Of the time that exact counts save; null without them, or when they save nothing. */
  readonly shareOfExact: Interval | null;
  readonly timeouts: number;
  readonly changedPlans: number;
  /** The statements whose plans were made with injected counts, and the number of those counts. */
  readonly withCounts: number;
  readonly countsApplied: number;
  readonly qError: { readonly joins: Percentiles; readonly scans: Percentiles };
}

export interface WorkloadTotals extends WorkloadName {
  readonly target: string;
  readonly statements: number;
  readonly arms: readonly ArmTotals[];
  /** With an `auto` arm, whose times in `arms` are the settled ones. */
  readonly learning?: LearningTotals;
}

export type StatementName = Pick<ExecutionRecord, 'target' | 'workload' | 'query' | 'line' | 'sql' | 'queryId'>;

export interface ArmFigures {
  readonly arm: string;
  readonly planningMs: number;
  readonly totalMs: Interval;
  readonly savedMs: Interval;
  readonly change: Change;
  readonly samePlan: boolean;
  readonly timedOut: boolean;
  readonly result: ArmComparison['result'];
  readonly counts?: ExecutionRecord['counts'];
}

export interface StatementFigures extends StatementName {
  readonly arms: readonly ArmFigures[];
  readonly learning?: StatementLearning;
}

/** A model, or the guard, on one target, over all workloads. */
export interface Verdict extends ArmTotals {
  readonly target: string;
  readonly baselineMs: number;
  readonly slower: number;
  readonly isAuto?: boolean;
  /** Absent when nothing got slower, or when the server gives no query ids. */
  readonly exclusion?: { readonly setting: string; readonly savedMs: Interval };
}

export interface Summary {
  readonly format: 'rowcast-bench-summary';
  readonly version: 1;
  readonly run: string;
  readonly finished: boolean;
  readonly workloads: readonly WorkloadTotals[];
  readonly verdicts: readonly Verdict[];
  readonly statements: readonly StatementFigures[];
  /** For each target, how complete the exact counts were. A resumed run shows its worst. */
  readonly exactCounts: readonly (Coverage & { readonly target: string })[];
  /** Statements that raised an error. They are in no total. */
  readonly failures: readonly (StatementName & { readonly arm: string; readonly error: string })[];
}

const EXCLUSION_SETTING = 'rowcast.skip_query_ids';

function nameOf({ target, workload, query, line, sql, queryId }: ExecutionRecord): StatementName {
  return { target, workload, query, line, sql, queryId };
}

function qErrorsOf(arms: readonly ArmComparison[], kind: 'join' | 'scan'): number[] {
  const nodes = arms.flatMap(({ example }) => (example.plan ? judgedNodes(example.plan) : []));
  return nodes.filter((node) => node.kind === kind).map((node) => node.qError);
}

function totalsOf(comparisons: readonly Comparison[], arm: string): ArmTotals {
  const under = (name: string): ArmComparison[] =>
    comparisons.flatMap(({ arms }) => arms.filter((one) => one.arm === name));
  const own = under(arm);
  const [saved, exactSaved] = [own, under(EXACT)].map((arms) => sum(arms.map((one) => one.saved)));
  const applied = own.map(({ example }) => example.counts?.applied ?? 0);
  return {
    arm,
    planningMs: intervalOf(sum(own.map((one) => one.planning))).mean,
    executionMs: intervalOf(sum(own.map((one) => one.execution))).mean,
    totalMs: intervalOf(sum(own.map((one) => one.total))),
    unpooledMs: own.reduce((total, one) => total + one.unpooledMs, 0),
    savedMs: intervalOf(saved),
    shareOfExact: arm !== BASELINE && intervalOf(exactSaved).mean > 0 ? ratioOf(saved, exactSaved) : null,
    timeouts: own.filter((one) => one.timedOut).length,
    changedPlans: own.filter((one) => !one.samePlan).length,
    withCounts: applied.filter((count) => count > 0).length,
    countsApplied: applied.reduce((total, count) => total + count, 0),
    qError: { joins: percentiles(qErrorsOf(own, 'join')), scans: percentiles(qErrorsOf(own, 'scan')) },
  };
}

function verdictOf(comparisons: readonly Comparison[], arm: string, isAuto: boolean): Verdict {
  const own = comparisons.map(({ statement, arms }) => ({
    queryId: statement.queryId,
    ...(arms.find((one) => one.arm === arm) as ArmComparison),
  }));
  const slower = own.filter((one) => one.change === 'slower');
  const ids = new Set(slower.map((one) => one.queryId));
  // A query id ignores constants, so the setting also gives up what the same query saved with other constants.
  const kept = own.filter((one) => !ids.has(one.queryId));
  const exclusion = {
    setting: `${EXCLUSION_SETTING} = '${[...ids].join(', ')}'`,
    savedMs: intervalOf(sum(kept.map((one) => one.saved))),
  };
  return {
    target: comparisons[0].statement.target,
    ...totalsOf(comparisons, arm),
    baselineMs: intervalOf(sum(comparisons.map(({ arms }) => arms[0].total))).mean,
    slower: slower.length,
    isAuto: isAuto || undefined,
    exclusion: !isAuto && ids.size > 0 && !ids.has(undefined) ? exclusion : undefined,
  };
}

function figuresOf({ statement, arms, learning }: Comparison): StatementFigures {
  return {
    ...nameOf(statement),
    arms: arms.map(({ arm, planning, total, saved, change, samePlan, timedOut, result, example }) => ({
      arm,
      planningMs: intervalOf(planning).mean,
      totalMs: intervalOf(total),
      savedMs: intervalOf(saved),
      change,
      samePlan,
      timedOut,
      result,
      counts: example.counts,
    })),
    learning,
  };
}

function byStatement(run: Run): ExecutionRecord[][] {
  return [...byKey(run.executions, statementKey).values()];
}

const failed = (execution: Measurement): boolean => execution.outcome === 'error';

export function comparisonsOf(run: Run): Comparison[] {
  const learned = byKey(run.learning, statementKey);
  return byStatement(run).flatMap((executions) => {
    const learning = learned.get(statementKey(executions[0])) ?? [];
    return [...executions, ...learning].some(failed) ? [] : (compareArms(run.header, executions, learning) ?? []);
  });
}

export function byWorkload(comparisons: readonly Comparison[]): Comparison[][] {
  return groupBy(comparisons, ({ statement }) => [statement.target, statement.workload]);
}

/** An arm is blamed only for an error that PostgreSQL's own plan did not raise. */
function failuresOf(
  executions: readonly ExecutionRecord[],
  learning: readonly LearningRecord[] = [],
): Summary['failures'] {
  const errors = [...executions, ...learning].filter(failed);
  const native = errors.filter((execution) => execution.arm === BASELINE);
  return (native.length > 0 ? native : errors).map((one) => ({
    ...nameOf(executions[0]),
    arm: one.arm,
    error: one.error ?? '',
  }));
}

export function summarize(run: Run): Summary {
  const { arms, auto } = run.header;
  const learned = byKey(run.learning, statementKey);
  const comparisons = comparisonsOf(run);
  const models = arms.filter((arm) => arm !== BASELINE && arm !== EXACT);
  return {
    format: 'rowcast-bench-summary',
    version: 1,
    run: run.header.run,
    finished: run.finished,
    workloads: byWorkload(comparisons).map((group) => {
      const { target, workload, scenario, split } = group[0].statement;
      const totals = arms.map((arm) => totalsOf(group, arm));
      const learning =
        auto &&
        learningTotals(
          group.map((one) => ({ ...one, line: one.statement.line })),
          auto.executions,
        );
      return { target, workload, scenario, split, statements: group.length, arms: totals, learning };
    }),
    verdicts: groupBy(comparisons, ({ statement }) => statement.target).flatMap((group) =>
      models.map((arm) => verdictOf(group, arm, auto !== undefined && arm === AUTO)),
    ),
    statements: comparisons.map(figuresOf),
    exactCounts: groupBy(run.countings, ({ target }) => target).map((group) => {
      const [{ target, subplans, counted, isOverBudget }] = group.toSorted((a, b) => a.counted - b.counted);
      return { target, subplans, counted, isOverBudget };
    }),
    failures: byStatement(run).flatMap((group) => failuresOf(group, learned.get(statementKey(group[0])))),
  };
}
