/** The advice as one HTML file, with each plan's estimated and actual rows. */
import { page } from '../../daemon/page/frame.js';
import type { Content, Markup } from '../../daemon/page/html.js';
import { html, scrolling, table } from '../../daemon/page/html.js';
import type { PlanNode } from '../../query/plan.js';
import type { Advice, Fix, StatementAdvice } from '../advice.js';
import { count, duration } from '../causes/wording.js';
import { ancestorsOf, labelOf, nodesOf, rejectedBy } from '../plans/nodes.js';
import {
  describeEffect,
  describeSkipped,
  fixDetails,
  headline,
  shortened,
  slowStatements,
  sqlOf,
  statementHeading,
  statementNotes,
  totalGain,
} from './words.js';

const STYLE = `
article { margin: 1rem 0; padding: 0 1rem .6rem; border: 1px solid var(--line); border-radius: 8px }
article details { border: 0 }
.plans { grid-template-columns: repeat(auto-fit, minmax(32rem, 1fr)) }
.overview td:last-child, .overview th:last-child { min-width: 14rem; text-align: left; white-space: normal }
`;

function list(items: readonly Content[]): Content {
  return items.length > 0 && html`<ul>${items.map((item) => html`<li>${item}</li>`)}</ul>`;
}

function planTable(caption: string, plan: PlanNode, marked: readonly (number | undefined)[]): Markup {
  const rows = nodesOf(plan).map((step) => {
    const isMarked = marked.includes(step.number);
    const indent = (0.3 + 0.6 * ancestorsOf(step).length).toFixed(1);
    const actual =
      step.rows === undefined ? '-' : `${count(step.rows)}${step.loops > 1 ? ` × ${count(step.loops)}` : ''}`;
    return html`<tr class="${isMarked && 'worst'}">
<th scope="row" style="padding-left: ${indent}rem">${step.number}. ${labelOf(step)}${isMarked && html` <span class="bad">◆ cause</span>`}</th>
<td>${count(step.expected)}</td><td>${actual}</td><td>${rejectedBy(step) > 0 && count(rejectedBy(step))}</td></tr>`;
  });
  const head = ['node', 'estimated', 'actual', 'discarded'].map((name) => html`<th scope="col">${name}</th>`);
  return html`<table><caption>${caption}</caption><thead><tr>${head}</tr></thead><tbody>${rows}</tbody></table>`;
}

function statementCard(statement: StatementAdvice, fixes: readonly Fix[]): Markup {
  const { number, sql, causes, plan, fixedPlan } = statement;
  const own = fixes.flatMap((fix) => {
    const effect = statement.fixes.includes(fix.number) && fix.effects.find((one) => one.statement === number);
    return effect
      ? html`<a href="#fix-${fix.number}">Fix ${fix.number}</a>: ${fix.title}: ${describeEffect(effect, fix)}.`
      : [];
  });
  const plans = [
    plan &&
      planTable(
        'Rows of the slowest call, as it runs now',
        plan,
        causes.map(({ node }) => node),
      ),
    fixedPlan && planTable('With the fastest fix that was tried', fixedPlan, []),
  ];
  return html`<article id="statement-${number}"><h3>${statementHeading(statement)}</h3><pre>${sql}</pre>
${causes.map(({ text }, i) => html`<p><strong>${i === 0 ? 'Cause' : 'Also'}:</strong> ${text}</p>`)}
${list(own) || html`<p>No fix is offered.</p>`}
${statementNotes(statement).map((note) => html`<p class="note">${note}</p>`)}
${plan && html`<details ${number <= 3 && 'open'}><summary>Plans</summary>${scrolling(`Plans of statement ${number}`, html`<div class="plans">${plans}</div>`)}</details>`}
</article>`;
}

function fixCard(fix: Fix): Markup {
  const sql = fix.statement ?? sqlOf(fix.apply);
  return html`<article id="fix-${fix.number}"><h3>Fix ${fix.number}: ${fix.title}</h3>${list(fixDetails(fix))}
${fix.statement && html`<p>Change the application to send:</p>`}${sql && html`<pre>${sql}</pre>`}
${fix.undo.length > 0 && html`<p>To undo:</p><pre>${sqlOf(fix.undo)}</pre>`}</article>`;
}

function overview(statements: readonly StatementAdvice[]): Markup {
  const rows = statements.map(({ number, sql, calls, ms, timedOut, afterMs, stakeMs, causes }) => [
    html`<a href="#statement-${number}">Statement ${number}</a>`,
    duration(stakeMs),
    count(calls),
    `${timedOut ? 'over ' : ''}${duration(ms)}`,
    afterMs === undefined ? '-' : duration(afterMs),
    causes[0]?.kind.replaceAll('-', ' '),
    shortened(sql, 90),
  ]);
  const head = ['statement', 'at stake', 'calls', 'a call', 'with the script', 'cause', 'SQL'];
  return html`<div class="overview">${table('Slow statements, by time at stake', [head, ...rows])}</div>`;
}

export function advicePage(advice: Advice): string {
  const { fixes, skipped, notes } = advice;
  const slow = slowStatements(advice);
  const summary = [totalGain(advice), ...notes].map((note) => note && html`<p>${note}</p>`);
  const sections = [
    {
      title: 'Summary',
      content: [summary, slow.length > 0 ? overview(slow) : html`<p>No statement that was timed is slow.</p>`],
    },
    { title: 'Fixes', content: fixes.map(fixCard) },
    { title: 'Statements', content: slow.map((statement) => statementCard(statement, fixes)) },
    { title: 'Not run', content: skipped.length > 0 ? [list(skipped.map(describeSkipped))] : [] },
  ];
  const lead = `${headline(advice)} PostgreSQL ${advice.serverVersion}, as ${advice.role}.`;
  return page(
    `Advice for ${advice.database}`,
    lead,
    sections.filter(({ content }) => content.length > 0),
    STYLE,
  );
}
