/** Weighs a table's sampled rows by how much of each passes some filters. */
import { matchRows } from '../../../query/match.js';
import type { Predicate } from '../../../query/query.js';
import type { Column } from '../../../query/schema.js';
import type { ColumnData } from '../../../query/table-data.js';
import type { Kernels } from '../../kernels/synopsis.js';
import { RANGE_FIELDS } from '../../kernels/synopsis.js';
import type { TableSynopsis } from '../synopsis.js';
import type { Conjunction } from './conjunction.js';
import { conjunctionOf } from './conjunction.js';
import { SampledColumn } from './sampled-column.js';

/** What the sample can overlook, as a share of a sampled row's mean weight. Below it, the prior answers. */
const RESOLUTION = 0.3;
/** With the weight of fewer sampled rows than this, up to HEDGE of it is added across all keys. */
const FEW_ROWS = 16;
const HEDGE = 0.1;

/** By row: the share of the row itself that passes, and of the unseen rows that it stands for. */
interface Passing {
  readonly own: Float32Array;
  readonly unseen: Float32Array;
}

export class SampledTable {
  readonly size: number;
  /** Without filters. */
  readonly weights: Float32Array;
  readonly rows: number;
  /** The rows of a uniform sample that would be as precise. */
  readonly effectiveSize: number;
  /** The rows that are not in the sample. */
  readonly unseenRows: number;
  /** By row: the share of its weight that is those rows. */
  readonly unseenShares: Float32Array;
  /** Each is made when a filter first names it. */
  private readonly columns = new Map<string, SampledColumn>();
  private readonly positions = new Map<string, number>();
  /** Column after column. */
  private readonly codes: Uint16Array;
  private readonly ranges: Float32Array;
  private readonly everything: Passing;
  private scratch?: Passing;

  constructor(
    readonly synopsis: TableSynopsis,
    private readonly kernels: Kernels,
  ) {
    const { sample, unseen } = synopsis;
    this.size = sample.rows;
    this.weights = new Float32Array(this.size);
    this.codes = new Uint16Array(this.size * sample.columns.size);
    this.ranges = new Float32Array(RANGE_FIELDS * sample.columns.size);
    this.everything = { own: new Float32Array(), unseen };
    this.rows = kernels.select(this.weights, this.everything.own, unseen, this.codes, this.ranges, 0);
    this.effectiveSize = this.rows ** 2 / (this.weights.reduce((sum, weight) => sum + weight * weight, 0) || 1);
    this.unseenRows = this.rows - this.size;
    this.unseenShares = unseen.map((rows) => rows / (1 + rows));
    for (const [name, data] of sample.columns) {
      this.codes.set(data.codes, this.size * this.positions.size);
      this.positions.set(name, this.positions.size);
    }
  }

  column(name: string): SampledColumn {
    let column = this.columns.get(name);
    if (!column) {
      const { sample, unseen, histograms } = this.synopsis;
      const data = sample.columns.get(name) as ColumnData;
      // The native kernels index by code without a check.
      for (const code of data.codes) if (code > data.values.length) throw new RangeError('A code is out of range');
      column = new SampledColumn(data, this.positions.get(name) as number, unseen, histograms.get(name));
      this.columns.set(name, column);
    }
    return column;
  }

  private codesOf(name: string): Uint16Array {
    const start = this.size * (this.positions.get(name) as number);
    return this.codes.subarray(start, start + this.size);
  }

  private readonly findColumn = (name: string): Column => this.column(name).data.column;

  /** A value that no histogram holds may still have a few rows. */
  private shareOf(rows: number, column: SampledColumn): number {
    const missed = Math.min(this.synopsis.missedRows, this.rows / (column.data.column.distinct ?? 1));
    return (rows > 0 ? rows : missed) / (this.rows || 1);
  }

  /** Multiplies `passing` by the conjunction, and returns its selectivity were the columns independent. */
  private apply({ sets, tests, choices }: Conjunction, { own, unseen }: Passing): number {
    let prior = 1;
    for (const [{ name }, set] of sets) {
      const column = this.column(name);
      const shares = column.sharesOf(set);
      this.kernels.filter(own, unseen, this.codesOf(name), shares.own, shares.unseen);
      prior *= this.shareOf(shares.rows, column);
    }
    for (const test of tests) {
      const passes = matchRows(this.synopsis.sample, [test]);
      let rows = 0;
      for (let row = 0; row < this.size; row++) {
        own[row] *= passes[row];
        unseen[row] *= passes[row];
        rows += passes[row] * this.weights[row];
      }
      prior *= Math.max(rows / (this.rows || 1), test.kind === 'constant' ? 0 : RESOLUTION / (this.size || 1));
    }
    for (const options of choices) prior *= this.applyChoice(options, { own, unseen });
    return prior;
  }

  private applyChoice(options: readonly Conjunction[], { own, unseen }: Passing): number {
    const ones = (): Float32Array => new Float32Array(this.size).fill(1);
    const [failing, one] = [0, 1].map((): Passing => ({ own: ones(), unseen: ones() }));
    let none = 1;
    for (const option of options) {
      none *= 1 - this.apply(option, one);
      for (let row = 0; row < this.size; row++) {
        failing.own[row] *= 1 - one.own[row];
        failing.unseen[row] *= 1 - one.unseen[row];
        one.own[row] = one.unseen[row] = 1;
      }
    }
    for (let row = 0; row < this.size; row++) {
      own[row] *= 1 - failing.own[row];
      unseen[row] *= 1 - failing.unseen[row];
    }
    return 1 - none;
  }

  /** Fills `weights` with each sampled row's passing rows, and returns how many rows pass. */
  select(filters: readonly Predicate[], weights: Float32Array): number {
    const conjunction = conjunctionOf(filters, this.findColumn);
    let [prior, ranges, passing] = [1, 0, this.everything];
    for (const [key, { hasNull, cuts }] of conjunction.sets) {
      if (hasNull || cuts.length !== 2) continue;
      const column = this.column(key.name);
      prior *= this.shareOf(column.writeRange(cuts[0], cuts[1], this.ranges, RANGE_FIELDS * ranges++), column);
      conjunction.sets.delete(key);
    }
    if (conjunction.sets.size + conjunction.tests.length + conjunction.choices.length > 0) {
      this.scratch ??= { own: new Float32Array(this.size), unseen: new Float32Array(this.size) };
      passing = this.scratch;
      passing.own.fill(1);
      passing.unseen.set(this.everything.unseen);
      prior *= this.apply(conjunction, passing);
    }
    const rows = this.kernels.select(weights, passing.own, passing.unseen, this.codes, this.ranges, ranges);

    if (this.unseenRows === 0) return rows;

    // The sample cannot rule out a few rows. They would be among the unseen, so that is where they go.
    const meanUnseen = this.unseenRows / this.size;
    const atLeast = Math.max(rows, Math.min(prior * this.rows, RESOLUTION * meanUnseen));
    // Nor do a few rows tell which keys the unseen ones have, so joins also get a sliver of every key.
    const hedge = HEDGE * rows * Math.max(0, 1 - rows / (FEW_ROWS * meanUnseen));
    const share = (atLeast - rows + hedge) / this.unseenRows;
    if (share > 0) for (let row = 0; row < this.size; row++) weights[row] += share * this.everything.unseen[row];
    return atLeast;
  }
}
