/** The sampled rows of a table that still weigh something, after its filters and some of its joins. */
import type { Port } from './port.js';
import { NO_ROWS } from './port.js';
import type { SampledTable } from './sampled-table.js';
import type { Workspace } from './workspace.js';

/** This many effective rows are trusted alone. With fewer, the rows that they stand for are partly spread out. */
export const ENOUGH_ROWS = 24;
/** What the assumption of independence is worth, in effective rows. */
const PRIOR_ROWS = 2;
/** The spread is carried by about this many rows. */
const SPREAD_ROWS = 512;

const SHORTEST_PREFIX_POWER = 4;

const ALL_ROWS = new Uint16Array(2 ** 16).map((_, row) => row);
const ONE_BUCKET = new Uint16Array(2 ** 16);
const ONE = Float64Array.of(1);

/** How a table's rows are weighed by one input, were it independent of all else. */
export interface Moments {
  readonly mean: number;
  readonly meanSquare: number;
  /** The share of the rows that keep some weight. */
  readonly density: number;
}

/** The rows of a uniform sample that would be as precise as these weights are: Kish's effective sample size. */
export function effectiveRows(sum: number, squares: number): number {
  return squares > 0 ? (sum * sum) / squares : 0;
}

/** The share of the unseen rows that are taken to be independent, given this many effective rows to the contrary. */
export function doubtOf(evidence: number): number {
  return (PRIOR_ROWS / (PRIOR_ROWS + evidence)) * Math.max(0, 1 - evidence / ENOUGH_ROWS);
}

/** A pool keeps arrays by their length, so lengths are rounded up to few. */
function roomFor(count: number): number {
  return 2 ** (32 - Math.clz32(Math.max(63, count - 1)));
}

export class WeightedRows {
  /** Results that were derived from this list, by the number of an input and of a port. */
  readonly weighed = new Map<number, WeightedRows>();
  private readonly sums = new Map<number, Float64Array>();
  private readonly prefixes: WeightedRows[] = [];
  private unseenPart?: WeightedRows;

  /** `effective` is the effective sample size. A row may be listed twice. */
  private constructor(
    private readonly table: SampledTable,
    private readonly workspace: Workspace,
    private readonly rows: Uint16Array,
    private readonly weights: Float32Array,
    readonly count: number,
    readonly sum: number,
    readonly effective: number,
  ) {}

  /** All the table's rows, with these weights, most of which may be 0. */
  static all(table: SampledTable, workspace: Workspace, weights: Float32Array, sum: number): WeightedRows {
    return new WeightedRows(
      table,
      workspace,
      ALL_ROWS,
      weights,
      table.size,
      sum,
      (sum * table.effectiveSize) / (table.rows || 1),
    );
  }

  get isUnfiltered(): boolean {
    return this.weights === this.table.weights;
  }

  /** By bucket: the mean weight of one key value. */
  sumsBy(port: Port): Float64Array {
    if (this.isUnfiltered) return port.unfiltered;
    let sums = this.sums.get(port.id);
    if (!sums) {
      sums = this.workspace.messages.take(port.keys.length);
      const rows = this.rows === ALL_ROWS ? NO_ROWS : this.rows;
      this.workspace.kernels.aggregate(sums, port.perKey, rows, this.weights, this.count, port.buckets);
      this.sums.set(port.id, sums);
    }
    return sums;
  }

  /** As `times(buckets, values).sumsBy(port)`, in one pass where the list is of all the rows. */
  forward(buckets: Uint16Array, values: Float64Array, port: Port): Float64Array {
    if (this.rows !== ALL_ROWS) return this.times(buckets, values).sumsBy(port);
    const sums = this.workspace.messages.take(port.keys.length);
    this.workspace.kernels.forward(sums, port.perKey, this.weights, port.buckets, buckets, values);
    return sums;
  }

  /**
   * At least `count` of the first rows, scaled up to the whole list's sum, if that saves much. A sample is stored in
   * random order, so these are a sample of it. Lengths are rounded up to powers of 4, so that sub-plans share them.
   */
  prefix(count: number): WeightedRows {
    const power = Math.max(SHORTEST_PREFIX_POWER, Math.ceil(Math.log2(count) / 2));
    const length = 4 ** power;
    if (!(1.5 * length < this.count)) return this;
    if (!this.prefixes[power]) {
      let sum = 0;
      for (let i = 0; i < length; i++) sum += this.weights[i];
      const head = new WeightedRows(this.table, this.workspace, this.rows, this.weights, length, sum, 0);
      this.prefixes[power] = sum > 0 ? head.times(ONE_BUCKET, Float64Array.of(this.sum / sum)) : this;
    }
    return this.prefixes[power];
  }

  /** Each row scaled by its bucket's value. */
  times(buckets: Uint16Array, values: Float64Array): WeightedRows {
    const { table, workspace, count } = this;
    const [rows, weights] = [workspace.rows.take(roomFor(count)), workspace.weights.take(roomFor(count))];
    const { totals, kernels } = workspace;
    const kept = kernels.weigh(totals, rows, weights, this.rows, this.weights, count, buckets, values);
    return new WeightedRows(table, workspace, rows, weights, kept, totals[0], effectiveRows(totals[0], totals[1]));
  }

  withoutZeros(): WeightedRows {
    return this.times(ONE_BUCKET, ONE);
  }

  /** The effective rows that an input would leave, were it independent of these weights. */
  expectedAfter({ mean, meanSquare }: Moments): number {
    return this.effective * effectiveRows(mean, meanSquare);
  }

  /** The sum and the effective rows of the weights, each scaled by its row's `shares`. */
  private totalsOf(shares: Float32Array): [sum: number, effective: number] {
    const { rows, weights, count } = this;
    let [sum, squares] = [0, 0];
    for (let i = 0; i < count; i++) {
      const weight = weights[i] * shares[rows[i]];
      sum += weight;
      squares += weight * weight;
    }
    return [sum, effectiveRows(sum, squares)];
  }

  /** About `most` rows that stand for the weights scaled by `shares`: the heavy ones, and every so often a light one. */
  private thinned(most: number, shares: Float32Array): WeightedRows {
    const { table, workspace, count } = this;
    const [sum, effective] = this.totalsOf(shares);
    const step = count > most ? sum / most : 0;
    const room = roomFor(Math.min(count, most + 2));
    const [rows, weights] = [workspace.rows.take(room), workspace.weights.take(room)];
    let [kept, due] = [0, step / 2];
    for (let i = 0; i < count && kept < room; i++) {
      const weight = this.weights[i] * shares[this.rows[i]];
      if (weight < step) {
        due += weight;
        if (due < step) continue;
        due -= step;
      } else if (weight === 0) continue;
      rows[kept] = this.rows[i];
      weights[kept++] = Math.max(weight, step);
    }
    return new WeightedRows(table, workspace, rows, weights, kept, sum, effective);
  }

  /**
   * `after` is this list times an input, and has few rows left. A sampled row is sure evidence only of itself, so part
   * of the unseen rows that it stands for are weighed by the input's mean instead of by its own bucket's value.
   */
  smoothed(after: WeightedRows, moments: Moments): WeightedRows {
    const { table, workspace } = this;
    const { unseenShares } = table;
    // One row can be left by luck, where none was expected.
    const observed = after.totalsOf(unseenShares)[1] - 1;
    this.unseenPart ??= this.thinned(SPREAD_ROWS, unseenShares);
    const spread = this.unseenPart;
    const evidence = Math.max(observed, spread.expectedAfter(moments));
    const doubt = doubtOf(evidence);
    if (!(doubt > 0)) return after;

    const count = after.count + spread.count;
    const [rows, weights] = [workspace.rows.take(roomFor(count)), workspace.weights.take(roomFor(count))];
    let [sum, squares] = [0, 0];
    for (let i = 0; i < count; i++) {
      const j = i - after.count;
      rows[i] = j < 0 ? after.rows[i] : spread.rows[j];
      weights[i] =
        j < 0 ? after.weights[i] * (1 - doubt * unseenShares[rows[i]]) : spread.weights[j] * doubt * moments.mean;
      sum += weights[i];
      squares += weights[i] * weights[i];
    }
    return new WeightedRows(table, workspace, rows, weights, count, sum, effectiveRows(sum, squares));
  }
}
