/** One database's q-errors against the rows seen in execution, over time, in bounded memory. */

export const ESTIMATORS = ['rowcast', 'postgres'] as const;
export const NODES = ['joins', 'scans'] as const;
export type Nodes = (typeof NODES)[number];
export type QErrors = Readonly<Record<(typeof ESTIMATORS)[number], number>>;

const MINUTE_MS = 60_000;
const MOST_SLOTS = 120;
const MOST_PERIODS = 12;
/** So a percentile is within about 1% of the exact one. */
const BUCKETS_PER_DOUBLING = 32;

export interface Errors {
  readonly count: number;
  readonly rowcast: { readonly p50: number; readonly p95: number };
  readonly postgres: { readonly p50: number; readonly p95: number };
}

/** Null where no such node was seen. Times are ISO 8601. */
export type Period = Readonly<Record<Nodes, Errors | null>> & { readonly from: string; readonly to: string };

export interface Accuracy {
  readonly total: Period;
  /** The earliest first. */
  readonly periods: readonly Period[];
}

/** Counts by bucket. */
type Histogram = Map<number, number>;

interface Slot {
  readonly from: number;
  readonly to: number;
  /** By nodes and estimator, as in `joins rowcast`. */
  readonly histograms: Map<string, Histogram>;
}

function addTo({ histograms }: Slot, name: string, bucket: number, count: number): void {
  const histogram: Histogram = histograms.get(name) ?? new Map();
  histograms.set(name, histogram.set(bucket, (histogram.get(bucket) ?? 0) + count));
}

function merged(slots: readonly Slot[]): Slot {
  const all: Slot = { from: slots[0].from, to: slots[slots.length - 1].to, histograms: new Map() };
  for (const [name, histogram] of slots.flatMap(({ histograms }) => [...histograms])) {
    for (const [bucket, count] of histogram) addTo(all, name, bucket, count);
  }
  return all;
}

function errorsOf({ histograms }: Slot, nodes: Nodes): Errors | null {
  const count = [...(histograms.get(`${nodes} rowcast`)?.values() ?? [])].reduce((sum, each) => sum + each, 0);
  if (count === 0) return null;
  const [rowcast, postgres] = ESTIMATORS.map((estimator) => {
    const buckets = [...(histograms.get(`${nodes} ${estimator}`) ?? [])].sort(([a], [b]) => a - b);
    const percentile = (share: number): number => {
      let at = 0;
      for (let reached = buckets[0][1]; reached < share * count; reached += buckets[at][1]) at++;
      return Number((2 ** (buckets[at][0] / BUCKETS_PER_DOUBLING)).toPrecision(3));
    };
    return { p50: percentile(0.5), p95: percentile(0.95) };
  });
  return { count, rowcast, postgres };
}

function periodOf(slots: readonly Slot[]): Period {
  const slot = merged(slots);
  const [from, to] = [slot.from, slot.to].map((time) => new Date(time).toISOString());
  return { from, to, joins: errorsOf(slot, 'joins'), scans: errorsOf(slot, 'scans') };
}

export class AccuracyHistory {
  /** A minute each at first. Old ones are merged. */
  readonly #slots: Slot[] = [];

  add(nodes: Nodes, errors: QErrors, now = Date.now()): void {
    const slots = this.#slots;
    if (now >= (slots.at(-1)?.to ?? 0)) {
      const from = now - (now % MINUTE_MS);
      slots.push({ from, to: from + MINUTE_MS, histograms: new Map() });
      if (slots.length > MOST_SLOTS) this.#mergeTwo(now);
    }
    for (const estimator of ESTIMATORS) {
      const bucket = Math.round(Math.log2(errors[estimator]) * BUCKETS_PER_DOUBLING);
      addTo(slots[slots.length - 1], `${nodes} ${estimator}`, bucket, 1);
    }
  }

  /** The neighbours that are shortest for their age, so that detail fades evenly. */
  #mergeTwo(now: number): void {
    const slots = this.#slots;
    const lengths = slots.slice(1).map((later, i) => (later.to - slots[i].from) / (now - slots[i].from));
    const at = lengths.indexOf(Math.min(...lengths));
    slots.splice(at, 2, merged(slots.slice(at, at + 2)));
  }

  /** Null if nothing was seen in the window. */
  read(windowMs = Infinity, now = Date.now()): Accuracy | null {
    const slots = this.#slots.filter(({ to }) => to > now - windowMs);
    if (slots.length === 0) return null;
    const each = Math.ceil(slots.length / MOST_PERIODS);
    const periods: Period[] = [];
    for (let end = slots.length; end > 0; end -= each)
      periods.unshift(periodOf(slots.slice(Math.max(0, end - each), end)));
    return { total: periodOf(slots), periods };
  }
}
