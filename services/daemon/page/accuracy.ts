/** Live accuracy, as the page and `rowcast status` show it. */
import { formatFigure } from '../../support/figures.js';
import type { Accuracy, Errors, Period } from '../learning/accuracy.js';
import type { Content, Markup } from './html.js';
import { html, table } from './html.js';

export const ACCURACY_TITLE = 'Q-error against the rows seen in execution, as p50 / p95. 1 is exact.';

const CHART = { width: 640, height: 150, left: 56, right: 150, top: 10, bottom: 24 };
const LINES = [
  { estimator: 'rowcast', name: 'Rowcast', colour: 'var(--model)', dashes: 'none' },
  { estimator: 'postgres', name: 'PostgreSQL', colour: 'var(--plain)', dashes: '6 4' },
] as const;

const minuteOf = (time: string): string => time.slice(0, 16).replace('T', ' ');

function cellsOf(errors: Errors | null): string[] {
  if (!errors) return ['0', '-', '-'];
  const pairs = [errors.rowcast, errors.postgres].map(({ p50, p95 }) => `${formatFigure(p50)} / ${formatFigure(p95)}`);
  return [errors.count.toLocaleString('en'), ...pairs];
}

/** A head, the latest `most` periods, and the total. */
export function accuracyRows({ periods, total }: Accuracy, most = periods.length): string[][] {
  const rowOf = (name: string, { joins, scans }: Period): string[] => [name, ...cellsOf(joins), ...cellsOf(scans)];
  return [
    ['from (UTC)', 'joins', 'Rowcast', 'PostgreSQL', 'scans', 'Rowcast', 'PostgreSQL'],
    ...periods.slice(Math.max(0, periods.length - most)).map((period) => rowOf(minuteOf(period.from), period)),
    ...(periods.length > 1 ? [rowOf('all', total)] : []),
  ];
}

/** The p95 of each period, on a log scale. The table beside it has the same figures. */
function chart({ periods, total }: Accuracy): Content {
  const nodes = total.joins ? 'joins' : 'scans';
  const shown = periods.flatMap((period) => (period[nodes] ? { from: period.from, ...period[nodes] } : []));
  if (shown.length < 2) return false;
  const { width, height, left, right, top, bottom } = CHART;
  const decades = Math.max(
    1,
    ...shown.map((each) => Math.ceil(Math.log10(Math.max(each.rowcast.p95, each.postgres.p95)))),
  );
  const x = (i: number): number => Math.round(left + (i * (width - left - right)) / (shown.length - 1));
  const y = (q: number): number => Math.round(height - bottom - (Math.log10(q) / decades) * (height - top - bottom));
  const text = (at: readonly number[], anchor: string, label: string, colour = 'var(--soft)'): Markup =>
    html`<text x="${at[0]}" y="${at[1] + 4}" text-anchor="${anchor}" font-size="12" fill="${colour}">${label}</text>`;
  const grid = [1, 10 ** decades].map((q) => [
    html`<path d="M${left} ${y(q)}H${width - right}" stroke="var(--line)"/>`,
    text([left - 6, y(q)], 'end', q.toLocaleString('en')),
  ]);
  const lines = LINES.map(({ estimator, name, colour, dashes }, i) => {
    const points = shown.map((each, at) => `${x(at)},${y(each[estimator].p95)}`).join(' ');
    const stroke = html`fill="none" stroke="${colour}" stroke-width="2" stroke-dasharray="${dashes}"`;
    return [
      html`<polyline points="${points}" ${stroke}/><path d="M${width - right + 16} ${top + 20 * i}h24" ${stroke}/>`,
      text([width - right + 46, top + 20 * i], 'start', name, 'var(--ink)'),
    ];
  });
  const times = [
    text([left, height - 8], 'start', minuteOf(shown[0].from)),
    text([width - right, height - 8], 'end', minuteOf(shown[shown.length - 1].from)),
  ];
  const title = `The p95 q-error of ${nodes}, by period`;
  return html`<figure><figcaption>${title}</figcaption><svg viewBox="0 0 ${width} ${height}" role="img" aria-label="${title}">${[grid, lines, times]}</svg></figure>`;
}

export function accuracySection(databases: readonly { name: string; accuracy: Accuracy | null }[] = []): Content {
  const parts = databases.flatMap(({ name, accuracy }) =>
    accuracy ? [[table(`Database ${name}`, accuracyRows(accuracy)), chart(accuracy)]] : [],
  );
  if (parts.length > 0) return [html`<p>${ACCURACY_TITLE}</p>`, parts];
  return html`<p>No rows have been seen in this window. The server reports them for a sample of its slower statements, within
<code>rowcast.observe_share</code>.</p>`;
}
