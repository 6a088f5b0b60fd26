/** A summary as text: a table for each workload, then the verdict. */
import { formatFigure, formatTable } from '../../support/figures.js';
import type { Interval } from './interval.js';
import type { LearningTotals } from './learning-summary.js';
import { TRIAL_LIMIT } from './learning-summary.js';
import { BASELINE, EXACT } from './records.js';
import type { ArmFigures, StatementFigures, StatementName, Summary, Verdict, WorkloadTotals } from './summary.js';

const SQL_SHOWN = 100;

/** Both parts of an interval take the unit of `scaleMs`. */
export function formatTime(ms: number | Interval, scaleMs?: number): string {
  const { mean, margin } = typeof ms === 'number' ? { mean: ms, margin: null } : ms;
  const scale = Math.abs(scaleMs ?? mean);
  const [unit, size] = scale >= 1000 ? ['s', 1000] : ['ms', 1];
  const decimals = scale / size >= 100 ? 0 : scale / size >= 10 ? 1 : 2;
  return `${(mean / size).toFixed(decimals)}${margin ? ` ± ${(margin / size).toFixed(decimals)}` : ''} ${unit}`;
}

/** A share of next to nothing has an interval so wide that it says nothing. */
function formatShare(share: Interval | null): string {
  if (!share || (share.margin ?? 0) > 1) return '-';
  return `${Math.round(share.mean * 100)}${share.margin ? ` ± ${Math.round(share.margin * 100)}` : ''}%`;
}

/** Control characters in a user's text must not reach the terminal. */
export function oneLine(text: string): string {
  return text.replace(/[\s\p{Cc}]+/gu, ' ').trim();
}

function isOnSeveralTargets(summary: Summary): boolean {
  return new Set([...summary.workloads, ...summary.failures].map(({ target }) => target)).size > 1;
}

export function titleOf(summary: Summary, name: string, target: string): string {
  return isOnSeveralTargets(summary) ? `${name} on ${target}` : name;
}

function placeOf(summary: Summary, { workload, line, target }: StatementName): string {
  return titleOf(summary, `${workload}:${line}`, target);
}

export function totalsTable({ arms, statements }: WorkloadTotals): string[][] {
  const scale = arms[0].totalMs.mean;
  const rows = arms.map((arm) => {
    const compared = (text: string): string => (arm.arm === BASELINE ? '' : text);
    const { joins, scans } = arm.qError;
    return [
      arm.arm,
      `${arm.timeouts > 0 ? '≥ ' : ''}${formatTime(arm.totalMs, scale)}`,
      formatTime(arm.planningMs),
      compared(formatTime(arm.savedMs, scale)),
      compared(formatShare(arm.shareOfExact)),
      compared(`${arm.withCounts}/${statements}`),
      compared(String(arm.changedPlans)),
      String(arm.timeouts),
      ...[joins, scans].map(({ p50, p90 }) => `${formatFigure(p50)} / ${formatFigure(p90)}`),
    ];
  });
  const head = ['arm', 'time', 'planning', 'saved', 'of exact', 'injected', 'new plans', 'timeouts'];
  return [[...head, 'join q-error', 'scan q-error'], ...rows];
}

export const TOTALS_LEGEND =
  'Times include planning; ± is a 95% interval. "of exact": the share of what exact counts save. ' +
  '"injected": statements planned with injected counts. Q-errors are p50 / p90.';

const formatRatio = (ms: number, baselineMs: number): string => `${(ms / baselineMs).toFixed(2)} of PostgreSQL's time`;

/** What the guard's learning cost, as pairs of a heading and a figure. */
export function learningRows(learning: LearningTotals): [string, string][] {
  const { executions, history, measured, trialMs, worst, overLimit, settledAfter, unsettled, unwatched } = learning;
  const against = ({ autoMs, postgresMs }: LearningTotals['history']): string =>
    `${formatRatio(autoMs, postgresMs)}: ${formatTime(autoMs)} against ${formatTime(postgresMs)}`;
  const settling = [
    settledAfter && `${settledAfter.p50} at the median, ${settledAfter.max} at most`,
    unsettled > 0 && `not settled: ${unsettled}`,
    unwatched > 0 && `never watched: ${unwatched}`,
  ];
  const limit = `${TRIAL_LIMIT.times} times + ${TRIAL_LIMIT.plusMs} ms`;
  const choices = Object.entries(learning.choices).sort(([, a], [, b]) => b - a);
  return [
    [`whole history, ${executions} executions each`, against(history)],
    [`the ${measured.executions} executions that were run`, `${against(measured)}; trials took ${formatTime(trialMs)}`],
    [
      'worst execution',
      `${(worst.ms / worst.usualMs).toFixed(1)} times its usual ${formatTime(worst.usualMs)} (line ${worst.line}); ` +
        `over ${limit}: ${overLimit}`,
    ],
    ['executions until settled', settling.filter(Boolean).join('; ')],
    ['plans chosen', choices.map(([choice, statements]) => `${choice} ${statements}`).join(', ')],
  ];
}

export const LEARNING_LEGEND =
  "The auto arm's row is its settled time. In its whole history, executions that were not run count at that time.";

function armOf(statement: StatementFigures, name: string): ArmFigures {
  return statement.arms.find(({ arm }) => arm === name) as ArmFigures;
}

function listChanged(summary: Summary, { target, arm }: Verdict, change: ArmFigures['change']): string[] {
  return summary.statements
    .filter((statement) => statement.target === target && armOf(statement, arm).change === change)
    .filter((statement) => change === 'slower' || armOf(statement, arm).savedMs.mean < 0)
    .sort((a, b) => armOf(a, arm).savedMs.mean - armOf(b, arm).savedMs.mean)
    .flatMap((statement) => {
      const { totalMs, timedOut, samePlan } = armOf(statement, arm);
      const after = timedOut ? `a timeout, at least ${formatTime(totalMs.mean)}` : formatTime(totalMs);
      const sql = oneLine(statement.sql);
      return [
        `    ${statement.workload}:${statement.line}  ${formatTime(statement.arms[0].totalMs)} to ${after}` +
          (samePlan ? ' (the same plan, planned more slowly)' : ''),
        `      ${sql.length > SQL_SHOWN ? `${sql.slice(0, SQL_SHOWN)}...` : sql}`,
      ];
    });
}

function savingOf(saved: Interval, baselineMs: number): string {
  const size = { ...saved, mean: Math.abs(saved.mean) };
  const share = `${((100 * size.mean) / baselineMs).toFixed(1)}%`;
  const doubt = size.mean < (saved.margin ?? 0) ? ', which is within the noise' : '';
  return `${saved.mean < 0 ? 'loses' : 'saves'} ${formatTime(size, baselineMs)} (${share})${doubt}`;
}

function reasonsWithoutCounts(summary: Summary, { target, arm }: Verdict): string {
  const statements = summary.statements.filter((statement) => statement.target === target);
  return [...new Set(statements.map((statement) => armOf(statement, arm).counts?.status ?? 'unknown'))].join('; ');
}

export function verdictLines(summary: Summary, verdict: Verdict): string[] {
  const { arm, target, savedMs, baselineMs, slower, exclusion } = verdict;
  const title = titleOf(summary, arm, target);
  if (verdict.withCounts === 0 && !verdict.isAuto) {
    return [
      `${title} was not measured: none of its counts reached a plan (${reasonsWithoutCounts(summary, verdict)}).`,
    ];
  }
  const lines = [
    `${title}${verdict.isAuto ? ', once settled,' : ''} ${savingOf(savedMs, baselineMs)}. PostgreSQL takes ${formatTime(baselineMs)}.`,
  ];
  const caveat = savedMs.margin === null ? ' (from single timings, which cannot be told from noise)' : '';
  if (slower === 0) lines.push('  No statement got slower beyond doubt.');
  else lines.push(`  Slower: ${slower}${caveat}`, ...listChanged(summary, verdict, 'slower'));
  if (exclusion) {
    lines.push(`  With this setting, it leaves those to PostgreSQL and ${savingOf(exclusion.savedMs, baselineMs)}:`);
    lines.push(`    ${exclusion.setting}`);
  } else if (slower > 0 && !verdict.isAuto)
    lines.push('  EXPLAIN gave no query ids. Put theirs from pg_stat_statements in rowcast.skip_query_ids.');
  const unclear = listChanged(summary, verdict, 'unclear');
  if (unclear.length > 0) lines.push('  Perhaps slower; more --repeats would tell:', ...unclear);
  return lines;
}

/** What makes the run a failure, whatever its times. */
export function faultsOf(summary: Summary): string[] {
  const different = summary.statements.flatMap((statement) =>
    statement.arms
      .filter(({ result }) => result === 'different')
      .map(
        ({ arm }) =>
          `${placeOf(summary, statement)} gives another result under ${arm}. Unless it leaves its result to the ` +
          'plan, as LIMIT without a full ORDER BY does, that is a bug: keep rowcast.mode off for it.',
      ),
  );
  const errors = summary.failures
    .filter(({ arm }) => arm !== BASELINE)
    .map((failure) => `${placeOf(summary, failure)} fails under ${failure.arm}: ${oneLine(failure.error)}`);
  const nothing = summary.finished && summary.statements.length === 0 ? ['No statement could be run.'] : [];
  return [...different, ...errors, ...nothing];
}

/** A model whose counts never arrived has not been shown to be harmless. */
export function regressionsOf(summary: Summary): string[] {
  return summary.verdicts.flatMap(({ arm, target, slower, withCounts, isAuto }) => {
    const title = titleOf(summary, arm, target);
    if (withCounts === 0 && !isAuto) return [`${title} was not measured.`];
    return slower > 0 ? [`${title} made ${slower} of the statements slower.`] : [];
  });
}

export function resultLines(summary: Summary): string[] {
  const unknown = summary.statements.filter(({ arms }) => arms.some(({ result }) => result === 'unknown'));
  const equal = summary.statements.filter(({ arms }) => arms.every(({ result }) => result === 'equal'));
  const places = unknown.map((statement) => placeOf(summary, statement)).join(', ');
  return [
    ...summary.failures
      .filter(({ arm }) => arm === BASELINE)
      .map((failure) => `Left out ${placeOf(summary, failure)}: ${oneLine(failure.error)}`),
    ...summary.exactCounts
      .filter(({ isOverBudget }) => isOverBudget)
      .map(
        ({ target, counted, subplans }) =>
          `${titleOf(summary, EXACT, target)} had counts for only ${counted} of ${subplans} sub-plans. ` +
          'Run again to count more, or raise --count-budget.',
      ),
    `Results are equal under every arm for ${equal.length} of ${summary.statements.length} statements.`,
    ...(places ? [`Not compared, for a timeout or a result that varies by itself: ${places}`] : []),
  ];
}

export function formatSummary(summary: Summary): string {
  const tables = summary.workloads.map((totals) => {
    const title = titleOf(summary, totals.workload, totals.target);
    const table = `${title}: ${totals.statements} statements\n${formatTable(totalsTable(totals))}`;
    return totals.learning
      ? `${table}\n\nWhile auto learned:\n${formatTable(learningRows(totals.learning), 2)}`
      : table;
  });
  const verdicts = summary.verdicts.map((verdict) => verdictLines(summary, verdict).join('\n'));
  const legend = tables.length > 0 ? [TOTALS_LEGEND.replace('save. ', 'save.\n')] : [];
  if (summary.workloads.some(({ learning }) => learning)) legend[0] += `\n${LEARNING_LEGEND}`;
  return [...tables, ...legend, resultLines(summary).join('\n'), ...verdicts].join('\n\n');
}
