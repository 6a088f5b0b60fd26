/** One statement's plans side by side. */

import type { Markup } from '../../daemon/page/html.js';
import { html, scrolling } from '../../daemon/page/html.js';
import type { JudgedNode, PlanNode } from '../../query/plan.js';
import { judgedNodes } from '../../query/plan.js';
import { formatFigure } from '../../support/figures.js';
import type { ArmComparison } from '../bench/compare.js';
import { intervalOf } from '../bench/interval.js';
import { formatTime } from '../bench/print.js';

/** A smaller error is not worth a mark. */
const LEAST_MARKED_ERROR = 1.5;

function labelOf(node: PlanNode): string {
  const [joinType, relation, alias] = [node['Join Type'], node['Relation Name'], node.Alias];
  const words = [
    node['Parallel Aware'] && 'Parallel',
    node['Node Type'],
    joinType && joinType !== 'Inner' && `(${joinType})`,
    relation && `on ${relation}`,
    alias !== relation && alias,
  ];
  return words.filter(Boolean).join(' ');
}

function actualOf(node: PlanNode): string {
  const [rows, loops] = [node['Actual Rows'], node['Actual Loops']];
  if (rows === undefined || loops === undefined) return '?';
  if (loops === 0) return 'not run';
  return `${rows.toLocaleString('en')}${loops > 1 ? ` × ${loops.toLocaleString('en')}` : ''}`;
}

function rowsOf(node: PlanNode, depth: number, judged: readonly JudgedNode[], worst?: JudgedNode): Markup[] {
  const own = judged.find((one) => one.node === node);
  const isWorst = own !== undefined && own === worst;
  const row = html`<tr class="${isWorst && 'worst'}">
<th scope="row" style="padding-left: ${(0.3 + 0.6 * depth).toFixed(1)}rem">${labelOf(node)}</th>
<td>${node['Plan Rows'].toLocaleString('en')}</td><td>${actualOf(node)}</td>
<td>${own && formatFigure(own.qError)}${isWorst && html`<br><span class="bad">◆ worst</span>`}</td></tr>`;
  return [row, ...(node.Plans ?? []).flatMap((child) => rowsOf(child, depth + 1, judged, worst))];
}

function planTable({ arm, example, total, timedOut }: ArmComparison): Markup {
  const time = timedOut ? 'timed out' : formatTime(intervalOf(total));
  if (!example.plan) return html`<p>${arm}: ${time} while planning</p>`;
  const judged = judgedNodes(example.plan);
  const [worst] = judged.filter(({ qError }) => qError >= LEAST_MARKED_ERROR).sort((a, b) => b.qError - a.qError);
  const head = ['node', 'estimated', 'actual', 'q-error'].map((name) => html`<th scope="col">${name}</th>`);
  return html`<table><caption>${arm}: ${time}</caption>
<thead><tr>${head}</tr></thead><tbody>${rowsOf(example.plan, 0, judged, worst)}</tbody></table>`;
}

export function plansBeside(label: string, arms: readonly ArmComparison[]): Markup {
  return scrolling(label, html`<div class="plans">${arms.map(planTable)}</div>`);
}
