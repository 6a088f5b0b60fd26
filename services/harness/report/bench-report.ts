import { page } from '../../daemon/page/frame.js';
import type { Content, Markup } from '../../daemon/page/html.js';
import { facts, html, table } from '../../daemon/page/html.js';
import { formatFigure } from '../../support/figures.js';
import type { ArmComparison, Comparison } from '../bench/compare.js';
import { describeHardware } from '../bench/environment.js';
import { intervalOf } from '../bench/interval.js';
import type { StatementLearning } from '../bench/learning-summary.js';
import { learningCurve } from '../bench/learning-summary.js';
import {
  faultsOf,
  formatTime,
  LEARNING_LEGEND,
  learningRows,
  resultLines,
  TOTALS_LEGEND,
  titleOf,
  totalsTable,
  verdictLines,
} from '../bench/print.js';
import type { Run } from '../bench/records.js';
import { groupBy } from '../bench/records.js';
import type { Summary, WorkloadTotals } from '../bench/summary.js';
import { byWorkload, comparisonsOf, summarize } from '../bench/summary.js';
import { barChart, learningChart, Q_ERROR_LEGEND, qErrorChart, speedUpChart } from './charts.js';
import { plansBeside } from './plans.js';
import { streamReport } from './stream-report.js';

const timeOf = (arm: ArmComparison): number => intervalOf(arm.total).mean;

function nameOf(summary: Summary, { workload, target }: { workload: string; target: string }): string {
  return titleOf(summary, workload, target);
}

/** A scenario's two workloads form a pair; any other stands alone. */
function inPairs(summary: Summary): WorkloadTotals[][] {
  return groupBy(summary.workloads, ({ target, scenario, workload }) => [target, scenario ?? [workload]]);
}

function verdicts(summary: Summary): Content {
  return [
    faultsOf(summary).map((fault) => html`<p class="bad">${fault}</p>`),
    summary.verdicts.map((verdict) => {
      const [headline, ...rest] = verdictLines(summary, verdict);
      const details = rest.map((line) => line.slice(2)).join('\n');
      if (rest.length < 2) return html`<p><strong>${headline}</strong> ${details}</p>`;
      return html`<p><strong>${headline}</strong></p><pre>${details}</pre>`;
    }),
    resultLines(summary).map((line) => html`<p>${line}</p>`),
  ];
}

function totalsChart(summary: Summary, totals: WorkloadTotals): Markup {
  const scale = totals.arms[0].totalMs.mean;
  const [unit, size] = scale >= 1000 ? ['seconds', 1000] : ['milliseconds', 1];
  const bars = totals.arms.map(({ arm, totalMs, timeouts }) => ({
    arm,
    value: totalMs.mean / size,
    margin: (totalMs.margin ?? 0) / size,
    text: `${timeouts > 0 ? '≥ ' : ''}${formatTime(totalMs, scale)}`,
  }));
  return barChart(nameOf(summary, totals), `${unit} for ${totals.statements} statements, planning included`, bars);
}

function totals(summary: Summary): Content {
  const pairs = inPairs(summary).map((pair) => [
    html`<div class="beside">${pair.map((one) => totalsChart(summary, one))}</div>`,
    pair.map((one) => table(nameOf(summary, one), totalsTable(one))),
  ]);
  return [pairs, html`<p class="note">${TOTALS_LEGEND}</p>`];
}

function learning(summary: Summary): Content {
  const parts = summary.workloads.map((one) => {
    if (!one.learning) return undefined;
    const name = nameOf(summary, one);
    const own = summary.statements.filter(({ target, workload }) => target === one.target && workload === one.workload);
    const chart = learningChart(name, learningCurve(own, one.learning.executions));
    return html`<div class="beside">${chart}${facts(learningRows(one.learning))}</div>`;
  });
  return [parts, html`<p class="note">${LEARNING_LEGEND}</p>`];
}

function learningNote({ executions, settledAfter, choice, reason, timesMs, usualMs }: StatementLearning): Markup {
  const state = settledAfter === null ? 'had not settled' : `chose ${choice}`;
  return html`<p>After ${executions} executions, auto ${state}. ${reason}</p>
<p class="note">They took ${timesMs.map((ms) => formatTime(ms)).join(', ')}. PostgreSQL's plan took ${formatTime(usualMs)}.</p>`;
}

function speedUps(summary: Summary, workloads: readonly Comparison[][]): Content {
  return workloads.map((comparisons) => {
    const points = comparisons.flatMap(({ statement: { query, line }, arms: [baseline, ...others] }) =>
      others.map((one) => ({ arm: one.arm, query, line, factor: timeOf(baseline) / timeOf(one), change: one.change })),
    );
    return points.length > 0 && speedUpChart(nameOf(summary, comparisons[0].statement), points);
  });
}

function qErrors(summary: Summary): Content {
  const all = summary.workloads.flatMap(({ arms }) => arms.flatMap(({ qError }) => [qError.joins, qError.scans]));
  const most = Math.max(1, ...all.map(({ max }) => max || 1));
  const chart = (one: WorkloadTotals, nodes: 'joins' | 'scans'): Markup => {
    const rows = one.arms.map(({ arm, qError }) => ({ arm, ...qError[nodes] }));
    return qErrorChart(`${nameOf(summary, one)}: ${nodes}`, rows, most);
  };
  return [
    html`<p class="note">${Q_ERROR_LEGEND} Each arm is judged on the nodes of its own plans that ran once and to their end.</p>`,
    inPairs(summary).map((pair) => {
      const charts = [pair.map((one) => chart(one, 'joins')), pair.map((one) => chart(one, 'scans'))];
      return html`<div class="beside">${charts}</div>`;
    }),
  ];
}

function changeOf(baseline: ArmComparison, one: ArmComparison): Markup {
  const factor = timeOf(baseline) / timeOf(one);
  const speed = `${formatFigure(Math.max(factor, 1 / factor))}× ${factor >= 1 ? 'faster' : 'slower'}`;
  const alike = one.samePlan ? 'same plan' : 'about equal';
  const text = one.timedOut
    ? 'timed out'
    : one.change === 'same'
      ? alike
      : one.change === 'unclear'
        ? `${speed}?`
        : speed;
  const differs = one.result === 'different';
  const isBad = differs || one.change === 'slower';
  return html` <span class="${isBad && 'bad'}">${one.arm}: ${text}${differs && ', another result'}</span>`;
}

function statements(summary: Summary, workloads: readonly Comparison[][]): Content {
  return workloads.map((comparisons) => {
    const name = nameOf(summary, comparisons[0].statement);
    const items = comparisons.map(({ statement: { line, sql }, arms, learning }) => {
      const [baseline, ...others] = arms;
      const time = `${baseline.timedOut ? '≥ ' : ''}${formatTime(timeOf(baseline))}`;
      return html`<details><summary><span><strong>line ${line}</strong>, ${time}</span>${others.map((one) => changeOf(baseline, one))}</summary>
<pre>${sql}</pre>${learning && learningNote(learning)}${plansBeside(`Plans of ${name}, line ${line}`, arms)}</details>\n`;
    });
    return html`<h3>${name}</h3>${items}`;
  });
}

function method({ header, executions }: Run): Content {
  const general = facts([
    ['run', `${header.run}, by Rowcast ${header.rowcast}`],
    ['timing', `one warm-up and ${header.repeats} timed rounds, arms shuffled by seed ${header.seed}`],
    ['equal plans', 'arms with one plan share their execution times, and so differ by planning alone'],
    ['timeout', `${formatTime(header.timeoutMs)}, at which a timeout is counted`],
    ['regression', `more than ${header.tolerancePercent}% and 1 ms slower, beyond the 95% interval`],
  ]);
  const targets = groupBy(executions, ({ target }) => target).map((own) => {
    const [{ target, server, hardware }] = own;
    const models = groupBy(own, ({ model }) => [model]).flatMap(([{ arm, scenario, model }]): [string, string][] =>
      model ? [['model', `${arm}${scenario ? ` (${scenario})` : ''}: ${model.kind}, ${model.checksum}`]] : [],
    );
    const settings = Object.entries(server.settings).map(([name, value]) => `${name} = ${value}`);
    return html`<h3>Target ${target}</h3>${facts([
      ['server', `PostgreSQL ${server.version}, database ${server.database}`],
      ['hardware', hardware.server ? describeHardware(hardware.server) : 'not readable by this role'],
      ['client', describeHardware(hardware.client)],
      ['settings', settings.join(', ')],
      ...models,
    ])}`;
  });
  return [general, targets];
}

export function benchReport(run: Run): string {
  if (run.header.stream) return streamReport(run);
  const summary = summarize(run);
  const slowestFirst = (a: Comparison, b: Comparison): number => timeOf(b.arms[0]) - timeOf(a.arms[0]);
  const workloads = byWorkload(comparisonsOf(run)).map((comparisons) => comparisons.sort(slowestFirst));
  const lead = html`${summary.statements.length} statements under ${run.header.arms.join(', ')}.
Started ${run.header.startedAt.slice(0, 16).replace('T', ' ')} UTC.
${!run.finished && html`<span class="bad">This run is unfinished: the same command resumes it.</span>`}`;
  const plansNote = html`<p class="note">Open a statement for its plans. Rows are for each loop: "3 × 40" is 3 rows in each of 40.
A question mark follows a change that is within the noise; such changes are grey in the speed-up charts.</p>`;
  return page('Rowcast bench', lead, [
    { title: 'Verdict', content: verdicts(summary) },
    { title: 'Total time', content: totals(summary) },
    ...(run.header.arms.length > 1 ? [{ title: 'Speed-ups', content: speedUps(summary, workloads) }] : []),
    ...(run.header.auto ? [{ title: 'Learning', content: learning(summary) }] : []),
    { title: 'Q-errors', content: qErrors(summary) },
    { title: 'Statements and plans', content: [plansNote, statements(summary, workloads)] },
    { title: 'Method', content: method(run) },
  ]);
}
