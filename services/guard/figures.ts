/** Sums of calls and times: over all time, and by period, for a window over the last week. */

/** A call that takes longer is slow. It is a bound of the histogram. */
export const SLOW_MS = 64;

const SUMS = [
  'calls',
  'rescuedCalls',
  'cancelledCalls',
  /** The callers' time, with `wastedMs`. */
  'callerMs',
  'slowMs',
  'wastedMs',
  'trialMs',
  'savedMs',
  /** The part of `savedMs` that was measured against a plan that did not finish. */
  'floorSavedMs',
  'refreshMs',
  'unwatchedMs',
] as const;

export interface Figures extends Record<(typeof SUMS)[number], number> {
  maxMs: number;
  /** Calls by time. Bucket i is up to 2^(i-4) ms. */
  histogram: readonly number[];
}

/** What is 0 is left out, which keeps the state small. */
export type SomeFigures = Partial<Figures>;

interface Period {
  readonly from: number;
  to: number;
  readonly figures: SomeFigures;
}

export interface History {
  readonly all: SomeFigures;
  /** The oldest first. */
  periods: Period[];
}

const MINUTE = 60_000;
const HOUR = 60 * MINUTE;
export const LONGEST_WINDOW_MS = 7 * 24 * HOUR;

/** Periods are merged as they age, so that a statement has about twenty. */
function periodLength(age: number): number {
  return age <= HOUR ? 10 * MINUTE : age <= 24 * HOUR ? 3 * HOUR : 24 * HOUR;
}

export const newHistory = (): History => ({ all: {}, periods: [] });

function add(sum: SomeFigures, more: SomeFigures): void {
  for (const name of SUMS) if (more[name]) sum[name] = (sum[name] ?? 0) + more[name];
  if (more.maxMs) sum.maxMs = Math.max(sum.maxMs ?? 0, more.maxMs);
  if (!more.histogram) return;
  const [a, b] = [sum.histogram ?? [], more.histogram];
  const length = Math.max(a.length, b.findLastIndex((calls) => calls > 0) + 1);
  sum.histogram = Array.from({ length }, (_, i) => (a[i] ?? 0) + (b[i] ?? 0));
}

function compacted(periods: readonly Period[], now: number): Period[] {
  const merged: Period[] = [];
  for (const period of periods) {
    if (now - period.to > LONGEST_WINDOW_MS) continue;
    const [last, length] = [merged.at(-1), periodLength(now - period.to)];
    if (last && Math.floor(last.from / length) === Math.floor(period.to / length)) {
      add(last.figures, period.figures);
      last.to = Math.max(last.to, period.to);
    } else merged.push(period);
  }
  return merged;
}

export function addFigures(history: History, figures: SomeFigures, now: number): void {
  let period = history.periods.at(-1);
  if (!period || Math.floor(now / periodLength(0)) > Math.floor(period.from / periodLength(0))) {
    period = { from: now, to: now, figures: {} };
    history.periods = [...compacted(history.periods, now), period];
  }
  period.to = Math.max(period.to, now);
  add(period.figures, figures);
  add(history.all, figures);
}

export function mergeHistory(history: History, other: History, now: number): void {
  add(history.all, other.all);
  const periods = [...history.periods, ...other.periods].sort((a, b) => a.from - b.from);
  history.periods = compacted(periods, now);
}

/** Over all time, or over the periods that reach past `since`. */
export function figuresOf(histories: readonly History[], since?: number): Figures {
  const sum = { ...Object.fromEntries(SUMS.map((name) => [name, 0])), maxMs: 0, histogram: [] } as unknown as Figures;
  for (const { all, periods } of histories) {
    if (since === undefined) add(sum, all);
    else for (const { to, figures } of periods) if (to >= since) add(sum, figures);
  }
  return sum;
}

const boundOf = (bucket: number): number => 2 ** (bucket - 4);

/** A histogram of one call. */
export function histogramOf(ms: number): number[] {
  const bucket = Math.min(23, Math.max(0, Math.ceil(Math.log2(ms)) + 4));
  return Array.from({ length: bucket + 1 }, (_, i) => Number(i === bucket));
}

/** The part of `ms` that the slow calls took, if each call took time in proportion to its bucket's bound. */
export function slowPartOf(ms: number, histogram: readonly number[]): number {
  const weights = histogram.map((calls, i) => calls * boundOf(i));
  const weightOver = (least: number): number =>
    weights.reduce((sum, weight, i) => (boundOf(i) > least ? sum + weight : sum), 0);
  return (ms * weightOver(SLOW_MS)) / (weightOver(0) || 1);
}

/** Interpolated within a bucket, so it is right to within a factor of two. */
export function p95Of({ histogram, maxMs }: Figures): number | null {
  let left = 0.95 * histogram.reduce((sum, calls) => sum + calls, 0);
  for (const [i, calls] of histogram.entries()) {
    if (calls > 0 && left <= calls) {
      const low = i === 0 ? 0 : boundOf(i - 1);
      const high = maxMs > low ? Math.min(boundOf(i), maxMs) : boundOf(i);
      return low + ((high - low) * left) / calls;
    }
    left -= calls;
  }
  return null;
}
