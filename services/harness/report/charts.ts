/** Charts as SVG. Each arm is named on an axis, and a table beside each chart gives its figures. */
import * as Plot from '@observablehq/plot';
import { parseHTML } from 'linkedom';
import { html, Markup } from '../../daemon/page/html.js';
import type { Percentiles } from '../../support/figures.js';
import { formatFigure } from '../../support/figures.js';
import type { Change } from '../bench/compare.js';
import { AUTO, BASELINE, EXACT } from '../bench/records.js';

const WIDTH = 560;
const ROW_HEIGHT = 27;
const LONGEST_LABEL = 26;

function colourOf({ arm }: { arm: string }): string {
  return `var(--${arm.toLowerCase().startsWith(BASELINE) ? 'plain' : arm === EXACT || arm === AUTO ? arm : 'model'})`;
}

const shortened = (arm: string): string => (arm.length > LONGEST_LABEL ? `${arm.slice(0, LONGEST_LABEL - 1)}…` : arm);

function marginFor(rows: readonly { arm: string }[]): number {
  return 20 + 7 * rows.reduce((longest, { arm }) => Math.max(longest, shortened(arm).length), 0);
}

function figure(caption: string, options: Plot.PlotOptions): Markup {
  const { document } = parseHTML('<!doctype html><html><body></body></html>');
  const svg = Plot.plot({
    document,
    width: WIDTH,
    style: { fontSize: '12px' },
    color: { type: 'identity' },
    ...options,
  });
  // Plot labels its groups of marks, which have no role that may carry a label.
  for (const group of svg.querySelectorAll('[aria-label]')) group.removeAttribute('aria-label');
  svg.querySelector('style')?.remove();
  return html`<figure class="${options.width ? 'wide' : ''}"><figcaption>${caption}</figcaption>
<div role="img" aria-label="${caption}">${new Markup(svg.outerHTML)}</div></figure>`;
}

function armRows(rows: readonly { arm: string }[]): Plot.PlotOptions {
  const y = { label: null, domain: rows.map(({ arm }) => arm), tickSize: 0, tickFormat: shortened, padding: 0.25 };
  return { y, height: ROW_HEIGHT * rows.length + 45, marginTop: 5, marginBottom: 40, marginLeft: marginFor(rows) };
}

const axis = (label: string): Plot.ScaleOptions => ({ label, labelAnchor: 'center', labelArrow: false, grid: true });

export interface Bar {
  readonly arm: string;
  readonly value: number;
  readonly margin?: number | null;
  readonly text: string;
}

export function barChart(caption: string, label: string, bars: readonly Bar[]): Markup {
  const low = ({ value, margin }: Bar): number => Math.max(0, value - (margin ?? 0));
  const high = ({ value, margin }: Bar): number => value + (margin ?? 0);
  return figure(caption, {
    ...armRows(bars),
    marginRight: 105,
    x: { ...axis(label), ticks: 5 },
    marks: [
      Plot.barX(bars, { x: 'value', y: 'arm', fill: colourOf }),
      Plot.ruleY(bars, { x1: low, x2: high, y: 'arm', strokeWidth: 1.5 }),
      Plot.text(bars, { x: high, y: 'arm', text: 'text', textAnchor: 'start', dx: 6 }),
    ],
  });
}

/** `shares[i]` is the time of execution i + 1 of every statement, as a share of PostgreSQL's. */
export function learningChart(caption: string, shares: readonly number[]): Markup {
  const points = shares.map((share, i) => ({ execution: i + 1, share }));
  return figure(caption, {
    height: 200,
    marginLeft: 50,
    marginBottom: 40,
    x: { ...axis('execution'), grid: false, tickFormat: 'd' },
    y: { label: "time, as a share of PostgreSQL's", labelArrow: false, grid: true, zero: true },
    marks: [
      Plot.ruleY([1], { stroke: 'var(--plain)', strokeWidth: 2 }),
      Plot.line(points, { x: 'execution', y: 'share', stroke: 'var(--auto)', strokeWidth: 2 }),
      Plot.dot(points, { x: 'execution', y: 'share', fill: 'var(--auto)', r: 2.5 }),
    ],
  });
}

export const Q_ERROR_LEGEND =
  'Q-error is the factor by which an estimate is too high or too low: 1 is exact. The dot is the median, the bar ends ' +
  'at the 90th percentile, the line at the 99th, and the cross is the worst.';

/** `most` lets charts that stand side by side share a scale. */
export function qErrorChart(caption: string, all: readonly (Percentiles & { arm: string })[], most: number): Markup {
  const rows = all.filter(({ count }) => count > 0);
  if (rows.length === 0) return html`<p class="note">${caption}: none to judge.</p>`;
  const powers = Math.max(1, Math.ceil(Math.log10(most)));
  const ticks = Array.from({ length: powers + 1 }, (_, power) => power).filter(
    (power) => powers < 8 || power % 2 === 0,
  );
  const tickFormat = (value: number): string => (value < 1e6 ? value.toLocaleString('en') : value.toExponential(0));
  return figure(caption, {
    ...armRows(rows),
    marginRight: 30,
    x: {
      ...axis('q-error'),
      type: 'log',
      domain: [1, 10 ** powers],
      ticks: ticks.map((power) => 10 ** power),
      tickFormat,
    },
    marks: [
      Plot.ruleY(rows, { x1: 1, x2: 'p99', y: 'arm', stroke: colourOf, strokeWidth: 2 }),
      Plot.barX(rows, { x1: 'p50', x2: 'p90', y: 'arm', fill: colourOf, insetTop: 3, insetBottom: 3 }),
      Plot.dot(rows, { x: 'max', y: 'arm', symbol: 'times', r: 3 }),
      Plot.dot(rows, { x: 'p50', y: 'arm', fill: 'currentColor', stroke: 'var(--paper)', r: 4.5 }),
    ],
  });
}

export interface SpeedUp {
  readonly arm: string;
  readonly query: number;
  readonly line: number;
  readonly factor: number;
  readonly change: Change;
}

/** `points` come in the order in which the statements stand from left to right. */
export function speedUpChart(caption: string, points: readonly SpeedUp[]): Markup {
  const arms = [...new Set(points.map(({ arm }) => arm))];
  const lines = new Map(points.map(({ query, line }) => [query, line]));
  const queries = [...lines.keys()];
  const powers = points.reduce((most, { factor }) => Math.max(most, Math.ceil(Math.abs(Math.log2(factor)))), 1);
  const tickFormat = (power: number): string =>
    power === 0 ? 'equal' : `${2 ** Math.abs(power)}× ${power > 0 ? 'faster' : 'slower'}`;
  const height = ({ factor }: SpeedUp): number => Math.log2(factor);
  const fill = (point: SpeedUp): string =>
    point.change === 'slower' ? 'var(--bad)' : point.change === 'faster' ? colourOf(point) : 'var(--plain)';
  const at = { x: 'query', fy: 'arm' };
  return figure(caption, {
    width: 2 * WIDTH,
    height: 120 * arms.length + 55,
    marginLeft: 90,
    marginBottom: 40,
    marginRight: marginFor(points),
    fy: { label: null, domain: arms, tickFormat: shortened, padding: 0.2 },
    x: {
      ...axis("line of the statement; PostgreSQL's slowest are on the left"),
      type: 'point',
      grid: false,
      domain: queries,
      ticks: queries.filter((_, i) => i % Math.ceil(queries.length / 36) === 0),
      tickFormat: (query: number) => String(lines.get(query)),
    },
    y: {
      label: null,
      domain: [-powers, powers],
      ticks: [-powers, 0, powers],
      tickFormat,
      grid: true,
    },
    marks: [
      Plot.ruleX(points, { ...at, y1: 0, y2: height, stroke: fill, strokeWidth: 2 }),
      Plot.dot(points, {
        ...at,
        y: height,
        fill,
        r: 3.5,
        title: ({ line, factor }: SpeedUp) => `line ${line}: ${formatFigure(factor)}×`,
      }),
    ],
  });
}
