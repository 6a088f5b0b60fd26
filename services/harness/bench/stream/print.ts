/** A stream's summary as text. */
import { formatFigure, formatTable } from '../../../support/figures.js';
import { formatTime, oneLine } from '../print.js';
import { isRowcastArm } from './arms.js';
import type { Failure, StreamArmTotals, StreamSummary, StreamTotals } from './summary.js';
import { SLOWER } from './summary.js';

const LISTED = 5;

export const STREAM_LEGEND =
  `In brackets: over PostgreSQL's. "cut": ended by the timeout, and counted until then. "slower": over ${SLOWER.times} ` +
  `times PostgreSQL's time plus ${SLOWER.plusMs} ms.\n"CPU": all of the server's processes and the daemon, whose part stands beside it.`;

export function streamTitle({ streams }: StreamSummary, { workload, target }: StreamTotals): string {
  return streams.some((other) => other.target !== target) ? `${workload} on ${target}` : workload;
}

export function streamHeading(summary: StreamSummary, totals: StreamTotals): string {
  const clients = summary.clients > 1 ? `, from ${summary.clients} clients` : '';
  const pause = summary.pauseMs > 0 ? `, ${summary.pauseMs} ms apart` : '';
  return `${streamTitle(summary, totals)}: ${totals.calls} calls of ${totals.firstCalls} statements${clients}${pause}`;
}

function cpuOf({ cpuMs: { server, daemon } }: StreamArmTotals): number | null {
  return server === null || daemon === null ? null : server + daemon;
}

const ratio = (value: number, baseline?: number | null): string =>
  baseline ? ` (${(value / baseline).toFixed(2)})` : '';

export function streamTable({ arms }: StreamTotals): string[][] {
  const rows = arms.map((arm) => {
    const compared = (figure: (one: StreamArmTotals) => number | null): string => {
      const ms = figure(arm);
      return ms === null ? '-' : formatTime(ms) + ratio(ms, arm === arms[0] ? null : figure(arms[0]));
    };
    return [
      arm.arm,
      compared(({ totalMs }) => totalMs),
      compared(({ firstCallsMs }) => firstCallsMs),
      formatTime(arm.p95Ms),
      formatTime(arm.p99Ms),
      String(arm.timeouts),
      arm === arms[0] ? '' : String(arm.slower.length),
      compared(cpuOf),
      arm.cpuMs.daemon ? formatTime(arm.cpuMs.daemon) : '',
    ];
  });
  return [['arm', 'total', 'first calls', 'p95', 'p99', 'cut', 'slower', 'CPU', 'daemon'], ...rows];
}

/** A row for each minute, and a column for each arm. */
export function throughputTable({ arms }: StreamTotals): string[][] {
  const row = (name: string, rateOf: (arm: StreamArmTotals) => number | undefined): string[] => [
    name,
    ...arms.map((arm) => {
      const rate = rateOf(arm);
      return rate === undefined ? '' : formatFigure(rate) + ratio(rate, arm === arms[0] ? null : rateOf(arms[0]));
    }),
  ];
  const minutes = Math.max(...arms.map(({ throughput }) => throughput.byMinute.length));
  return [
    ['calls a second', ...arms.map(({ arm }) => arm)],
    ...Array.from({ length: minutes }, (_, i) => row(`minute ${i + 1}`, ({ throughput }) => throughput.byMinute[i])),
    row('whole pass', ({ throughput }) => throughput.all),
  ];
}

function listed(lines: readonly string[]): string[] {
  return lines.length > LISTED + 1 ? [...lines.slice(0, LISTED), `... and ${lines.length - LISTED} more`] : [...lines];
}

function described(name: string, failures: readonly Failure[], what: string): string[] {
  return listed(failures.map(({ line, error }) => `${name}:${line} ${what}: ${oneLine(error)}`));
}

export function streamNotes(summary: StreamSummary, totals: StreamTotals): string[] {
  const { arms, calls, leftOut, notCompared } = totals;
  const name = streamTitle(summary, totals);
  const slower = arms.flatMap(({ arm, slower }) => {
    const losses = slower.map(
      ({ line, ms, postgresMs }) => `${name}:${line}  ${formatTime(postgresMs)} to ${formatTime(ms)}`,
    );
    return slower.length > 0 ? [`Slower under ${arm}:`, ...listed(losses).map((loss) => `  ${loss}`)] : [];
  });
  const different = new Set(arms.flatMap((arm) => arm.different)).size;
  const skipped =
    notCompared > 0 ? ` ${notCompared} were cut or failed in an arm, or vary under PostgreSQL alone.` : '';
  const verdict = different > 0 ? `differ for ${different}` : `are equal under every arm for ${calls - notCompared}`;
  return [...slower, ...described(name, leftOut, 'is left out'), `Rows ${verdict} of ${calls} calls.${skipped}`];
}

export function formatStream(summary: StreamSummary): string {
  const parts = summary.streams.flatMap((totals) => [
    ...(totals.calls > 0 ? [`${streamHeading(summary, totals)}\n${formatTable(streamTable(totals))}`] : []),
    ...(totals.calls > 0 && summary.clients > 1 ? [formatTable(throughputTable(totals))] : []),
    streamNotes(summary, totals).join('\n'),
  ]);
  return [...parts, STREAM_LEGEND].join('\n\n');
}

/** What makes the run a failure, whatever its times. */
export function streamFaults(summary: StreamSummary): string[] {
  return summary.streams.flatMap((totals) => {
    const name = streamTitle(summary, totals);
    if (totals.calls === 0) return [`No statement of ${name} could be run.`];
    return totals.arms
      .filter(({ arm }) => isRowcastArm(arm))
      .flatMap(({ arm, different, failures }) => [
        ...listed(different.map((line) => `${name}:${line} gives other rows under ${arm}.`)),
        ...(different.length > 0
          ? [
              'Unless such a statement leaves its rows to the plan, as LIMIT without a full ORDER BY does, that is a bug.',
            ]
          : []),
        ...described(name, failures, `fails under ${arm}`),
      ]);
  });
}

export function streamRegressions(summary: StreamSummary): string[] {
  return summary.streams.flatMap((totals) =>
    totals.arms
      .filter(({ arm, slower }) => isRowcastArm(arm) && slower.length > 0)
      .map(({ arm, slower }) => `${arm} made ${slower.length} of the calls of ${streamTitle(summary, totals)} slower.`),
  );
}
