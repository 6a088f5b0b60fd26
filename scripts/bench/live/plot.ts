/** Three charts over the rounds, as one SVG file. */
import * as Plot from '@observablehq/plot';
import { parseHTML } from 'linkedom';
import type { Arm } from './arm.js';
import type { Traffic } from './traffic.js';

const [WIDTH, HEIGHT, LEGEND_HEIGHT] = [760, 200, 30];
/** Okabe and Ito's palette. */
const COLOURS = ['#d55e00', '#cc79a7', '#555555', '#0072b2', '#009e73', '#e69f00', '#56b4e9'];
const CHARTS = [
  { field: 'p50', label: 'median q-error', type: 'log' },
  { field: 'p95', label: 'p95 q-error', type: 'log' },
  { field: 'cpuMs', label: "the server's CPU time for the round, ms", type: 'linear' },
] as const;

export function plot(traffic: Traffic, arms: readonly Arm[]): string {
  const { document } = parseHTML('<!doctype html><html><body></body></html>');
  const points = arms.flatMap(({ name, rounds }) => rounds.map((round, i) => ({ name, round: i + 1, ...round })));
  const starts = traffic.rounds.flatMap(({ phase }, i) =>
    phase === traffic.rounds[i - 1]?.phase ? [] : { phase, at: i + 0.5 },
  );
  const names = arms.map(({ name }) => name);
  const shared = {
    document,
    width: WIDTH,
    marginLeft: 55,
    color: { domain: names, range: COLOURS },
    symbol: { domain: names },
  };
  const charts = CHARTS.map(({ field, label, type }) =>
    Plot.plot({
      ...shared,
      height: HEIGHT,
      marginTop: 36,
      x: {
        label: 'round',
        labelArrow: false,
        domain: [0.5, traffic.rounds.length + 0.5],
        tickFormat: 'd',
        ticks: traffic.rounds.length,
      },
      y: { label, labelArrow: false, type, grid: true, ticks: 5, tickFormat: ',~f', zero: type === 'linear' },
      marks: [
        Plot.ruleX(starts.slice(1), { x: 'at', strokeDasharray: '4 4' }),
        Plot.text(starts, { x: 'at', text: 'phase', frameAnchor: 'top', textAnchor: 'start', dx: 4, dy: -12 }),
        Plot.line(points, { x: 'round', y: field, stroke: 'name' }),
        Plot.dot(points, { x: 'round', y: field, fill: 'name', symbol: 'name' }),
      ],
    }),
  );
  const legend = Plot.plot({
    ...shared,
    height: LEGEND_HEIGHT,
    x: { axis: null, domain: [0, names.length] },
    marks: [
      Plot.dot(names, { x: (_, i) => i, fill: (name) => name, symbol: (name: string) => name }),
      Plot.text(names, { x: (_, i) => i, textAnchor: 'start', dx: 8 }),
    ],
  });
  const parts = [legend, ...charts].map(
    ({ outerHTML }, i) => `<g transform="translate(0 ${i && LEGEND_HEIGHT + (i - 1) * HEIGHT})">${outerHTML}</g>`,
  );
  const size = `width="${WIDTH}" height="${LEGEND_HEIGHT + CHARTS.length * HEIGHT}"`;
  return `<svg xmlns="http://www.w3.org/2000/svg" ${size} color="#000"><rect ${size} fill="#fff"/>${parts.join('')}</svg>\n`;
}
