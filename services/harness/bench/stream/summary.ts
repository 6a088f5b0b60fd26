/** A stream's figures. Every call counts, and one that was cut counts at the time that it was cut. */
import { quantile } from '../../../support/figures.js';
import type { Call, PassRecord, Run, StreamRecord, StreamTerms } from '../records.js';

export const STREAM_SUMMARY_FORMAT = 'rowcast-stream-summary';
export const STREAM_SUMMARY_VERSION = 1;
/** A call is slower past this many times PostgreSQL's time, plus this much. */
export const SLOWER = { times: 1.5, plusMs: 50 };
const MINUTE_MS = 60_000;

export interface StreamArmTotals {
  readonly arm: string;
  readonly totalMs: number;
  /** Over the first call of each statement. */
  readonly firstCallsMs: number;
  readonly p95Ms: number;
  readonly p99Ms: number;
  readonly timeouts: number;
  /** The greatest loss first. */
  readonly slower: readonly { readonly line: number; readonly ms: number; readonly postgresMs: number }[];
  /** Null where it could not be read. */
  readonly cpuMs: { readonly server: number | null; readonly daemon: number | null };
  readonly elapsedMs: number;
  /** Calls that ended with their rows, a second: over the whole pass, and in each minute. The last is a part of one. */
  readonly throughput: { readonly all: number; readonly byMinute: readonly number[] };
  /** The lines of calls that gave other rows than under PostgreSQL. */
  readonly different: readonly number[];
  readonly failures: readonly Failure[];
}

export interface Failure {
  readonly line: number;
  readonly error: string;
}

export interface StreamTotals {
  readonly target: string;
  readonly workload: string;
  readonly calls: number;
  readonly firstCalls: number;
  /** PostgreSQL's is first. */
  readonly arms: readonly StreamArmTotals[];
  /** Calls that PostgreSQL itself refuses. They are in no total. */
  readonly leftOut: readonly Failure[];
  /** Calls whose rows were not compared in every arm: they were cut in one, or vary under PostgreSQL alone. */
  readonly notCompared: number;
}

export interface StreamSummary extends StreamTerms {
  readonly format: typeof STREAM_SUMMARY_FORMAT;
  readonly version: number;
  readonly run: string;
  readonly finished: boolean;
  readonly timeoutMs: number;
  readonly streams: readonly StreamTotals[];
}

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

function throughputOf(calls: readonly Call[], elapsedMs: number): StreamArmTotals['throughput'] {
  const ends = calls.flatMap(({ outcome, atMs, ms }) => (outcome === 'ok' ? [atMs + ms] : []));
  const minutes = Math.ceil(elapsedMs / MINUTE_MS);
  const byMinute = Array.from({ length: minutes }, (_, minute) => {
    const ended = ends.filter((end) => Math.min(Math.floor(end / MINUTE_MS), minutes - 1) === minute).length;
    return (1000 * ended) / Math.min(MINUTE_MS, elapsedMs - minute * MINUTE_MS);
  });
  return { all: (1000 * ends.length) / elapsedMs, byMinute };
}

function totalsOf(stream: StreamRecord, passes: readonly PassRecord[], keeps: (line: number) => boolean): StreamTotals {
  const { target, workload, lines } = stream;
  const baseline = passes[0].calls;
  const [firstCalls, varying] = [new Set(stream.firstCalls), new Set(stream.varying)];
  const kept = [...lines.keys()].filter((i) => keeps(lines[i]));
  const counted = kept.filter((i) => baseline[i].outcome !== 'error');
  const first = counted.filter((i) => firstCalls.has(i));
  const failuresOf = (calls: readonly Call[], some: readonly number[]): Failure[] =>
    some.flatMap((i) => (calls[i].outcome === 'error' ? [{ line: lines[i], error: calls[i].error ?? '' }] : []));

  const arms = passes.map(({ arm, calls, cpuMs, elapsedMs }): StreamArmTotals => {
    const times = counted.map((i) => calls[i].ms);
    const isSlower = (i: number): boolean => calls[i].ms > SLOWER.times * baseline[i].ms + SLOWER.plusMs;
    const isDifferent = (i: number): boolean => {
      const [own, expected] = [calls[i].result, baseline[i].result];
      return Boolean(own && expected && !varying.has(i) && (own.hash !== expected.hash || own.rows !== expected.rows));
    };
    return {
      arm,
      totalMs: sum(times),
      firstCallsMs: sum(first.map((i) => calls[i].ms)),
      p95Ms: quantile(times, 0.95),
      p99Ms: quantile(times, 0.99),
      timeouts: counted.filter((i) => calls[i].outcome === 'timeout').length,
      slower: counted
        .filter(isSlower)
        .map((i) => ({ line: lines[i], ms: calls[i].ms, postgresMs: baseline[i].ms }))
        .sort((a, b) => b.ms - b.postgresMs - (a.ms - a.postgresMs)),
      cpuMs: { server: cpuMs.server ?? null, daemon: cpuMs.daemon ?? null },
      elapsedMs,
      throughput: throughputOf(calls, elapsedMs),
      different: counted.filter(isDifferent).map((i) => lines[i]),
      failures: failuresOf(calls, counted),
    };
  });
  return {
    ...{ target, workload, calls: counted.length, firstCalls: first.length, arms },
    leftOut: failuresOf(baseline, kept),
    notCompared: counted.filter((i) => varying.has(i) || passes.some(({ calls }) => !calls[i].result)).length,
  };
}

/** `keeps` narrows the calls by their lines. CPU time and throughput remain those of the whole pass. */
export function summarizeStream(run: Run, keeps: (line: number) => boolean = () => true): StreamSummary {
  const { header, finished } = run;
  const streams = run.streams.map((stream) => {
    const passes = run.passes.filter(
      ({ target, workload }) => target === stream.target && workload === stream.workload,
    );
    return totalsOf(stream, passes, keeps);
  });
  return {
    ...{ format: STREAM_SUMMARY_FORMAT, version: STREAM_SUMMARY_VERSION, run: header.run, finished },
    ...(header.stream as StreamTerms),
    ...{ timeoutMs: header.timeoutMs, streams },
  };
}
