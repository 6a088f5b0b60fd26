import { matchRows } from '../../../query/match.js';
import type { Predicate } from '../../../query/query.js';
import type { Segment } from './bitsets.js';
import { countRows, intersect } from './bitsets.js';
import type { Range } from './ranges.js';
import { conjunctsOf, guessShare, InputElement, mergeRanges, rangeOf } from './ranges.js';
import type { TableSample } from './sample.js';

/** Filters that are not ranges: the sampled rows that pass them, and their share of the table. */
interface Others {
  readonly bits: Int32Array;
  readonly share: number;
}

/** The estimate from the histograms counts for as much as this many passing rows of the sample. */
const TRUST_IN_GUESS = 2;

/** Blends an estimated share with the share of a sample that passes, which counts for more the more rows pass. */
function refined(guess: number, bits: Int32Array, segment: Segment): number {
  return Math.min(1, (countRows(bits, segment) + TRUST_IN_GUESS) / (segment.rows + TRUST_IN_GUESS / guess));
}

/** One table with its filters. */
export class Box extends InputElement {
  /** True only when no row of the training snapshot can pass. */
  readonly isEmpty: boolean;
  private shares?: readonly number[];

  constructor(
    readonly sample: TableSample,
    readonly ranges: readonly Range[],
    readonly others?: Others,
  ) {
    super();
    this.isEmpty = ranges.some(({ low, high }) => low >= high);
  }

  get isUnfiltered(): boolean {
    return this.ranges.length === 0 && !this.others;
  }

  /** The sampled rows that pass. Valid until the next call on any box of the table. */
  passing(): Int32Array {
    const { scratch: bits, everyRow } = this.sample;
    bits.set(this.others?.bits ?? everyRow);
    for (const { axis, low, high } of this.ranges) {
      if (high < axis.top) axis.keepSide(bits, high, 'below');
      if (low > 0) axis.keepSide(bits, low, 'above');
    }
    return bits;
  }

  /** The log of the share of the table that passes; then, for each fan-out, what weighting by it adds to that. */
  logShares(): readonly number[] {
    this.shares ??= this.measure();
    return this.shares;
  }

  private measure(): number[] {
    const { table, parts } = this.sample;
    if (this.isUnfiltered) return new Array(1 + parts.fanouts.length).fill(0);
    const bits = this.passing();
    const least = 0.5 / Math.max(1, table.rows);
    let share = this.others?.share ?? 1;
    let most = 1;
    for (const range of this.ranges) {
      share *= range.share;
      most = Math.min(most, range.share);
    }
    if (parts.uniform.rows >= table.rows) share = countRows(bits, parts.uniform) / Math.max(1, table.rows);
    else if (this.ranges.length > 1 || this.others) {
      share = Math.min(most, refined(Math.max(share, least), bits, parts.uniform));
    }
    share = Math.max(share, least);
    const logs = [Math.log(share)];
    for (const fanout of parts.fanouts) logs.push(Math.log(refined(share, bits, fanout) / share));
    return logs;
  }
}

function othersOf(sample: TableSample, predicates: readonly Predicate[]): Others {
  const { data, uniform } = sample.parts;
  const passes = matchRows(data, predicates);
  const bits = new Int32Array(sample.everyRow.length);
  for (let row = 0; row < passes.length; row++) bits[row >> 5] |= passes[row] << row;
  intersect(bits, sample.everyRow);
  const guess = guessShare(sample, { kind: 'and', args: predicates });
  return { bits, share: guess ?? (countRows(bits, uniform) + 0.5) / (uniform.rows + 0.5) };
}

/** Every column that the filters name must be in the sample. */
export function boxOf(sample: TableSample, filters: readonly Predicate[]): Box {
  const ranges: Range[] = [];
  const others: Predicate[] = [];
  for (const predicate of conjunctsOf(filters)) {
    const range = rangeOf(sample, predicate);
    if (range) ranges.push(range);
    else others.push(predicate);
  }
  return new Box(sample, mergeRanges(ranges), others.length > 0 ? othersOf(sample, others) : undefined);
}
