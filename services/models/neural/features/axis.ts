/**
 * A column as a line on which every comparison is a cut. For n sorted knots the line has 2n + 2 cells of length 1:
 * a gap, a knot, a gap and so on, and last NULL. With NULL on top, `x <= v` is one-sided and no filter is the top.
 */
import type { Column } from '../../../query/schema.js';
import { rankOf } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { isQuantity } from '../../../query/values.js';

export interface AxisShares {
  /** The share of the table's rows in each cell. */
  readonly cells: Float32Array;
  /** The share of one value that is not a knot. */
  readonly point: number;
}

export class Axis {
  /** The cut above every value and below NULL, and the cut above NULL. */
  readonly valuesTop: number;
  readonly top: number;
  private readonly cumulative: Float64Array;
  private readonly positions: Float32Array;

  constructor(
    readonly column: Column,
    readonly values: readonly Value[],
    private readonly shares: AxisShares,
  ) {
    this.valuesTop = 2 * values.length + 1;
    this.top = this.valuesTop + 1;
    this.cumulative = new Float64Array(this.top + 2);
    for (let cell = 0; cell <= this.top; cell++) {
      this.cumulative[cell + 1] = this.cumulative[cell] + (shares.cells[cell] ?? 0);
    }
    this.positions = positionsOf(column, values, this.hasNulls);
  }

  get hasNulls(): boolean {
    return this.shares.cells[this.valuesTop] > 0;
  }

  /** The cut just below `value`, or with `inclusive` just above it. Cuts that no row can tell apart are equal. */
  cut(value: Value, inclusive: boolean): number {
    if (this.column.type === 'integer' && typeof value === 'number' && Math.abs(value) < 2 ** 52) {
      return this.cutBelow(inclusive ? Math.floor(value) + 1 : Math.ceil(value));
    }
    const below = this.cutBelow(value);
    if (!inclusive) return below;
    const knot = rankOf(this, value, false);
    if (rankOf(this, value, true) === knot) return this.cutAbovePoint(below);
    return this.shares.cells[2 * knot + 2] > 0 ? 2 * knot + 2 : 2 * knot + 3;
  }

  /** The cuts around one value. A value in a gap that has rows is never given an empty range. */
  around(value: Value): [number, number] {
    const low = this.cut(value, false);
    const isPossible = this.column.type !== 'integer' || typeof value === 'string' || Number.isInteger(value);
    return [low, Math.max(this.cut(value, true), isPossible ? this.cutAbovePoint(low) : low)];
  }

  /** The share of rows below the cut. */
  share(cut: number): number {
    return interpolate(this.cumulative, cut);
  }

  /** The cut from 0 to 1: min-max normalised for quantities, by rank for the rest. */
  position(cut: number): number {
    return interpolate(this.positions, cut);
  }

  private cutBelow(value: Value): number {
    const knot = rankOf(this, value, false);
    const gap = this.shares.cells[2 * knot];
    if (gap === 0 || rankOf(this, value, true) > knot) return 2 * knot + 1;
    const start = Number(this.values[knot - 1]) + stepOf(this.column);
    const along = (Number(value) - start) / (Number(this.values[knot]) - start);
    const room = 1 - Math.min(1, this.shares.point / gap);
    const isMeasurable = isQuantity(this.column) && along >= 0;
    return 2 * knot + (!isMeasurable ? room / 2 : stepOf(this.column) ? Math.min(along, 0.999_999) : along * room);
  }

  private cutAbovePoint(cut: number): number {
    const cell = Math.floor(cut);
    return cell % 2 === 1 ? cut : Math.min(cell + 1, cut + this.shares.point / this.shares.cells[cell]);
  }
}

function stepOf(column: Column): number {
  return column.type === 'integer' ? 1 : 0;
}

function interpolate(table: ArrayLike<number>, cut: number): number {
  const cell = Math.floor(cut);
  return table[cell] + (cut - cell) * (table[cell + 1] - table[cell]);
}

function positionsOf(column: Column, values: readonly Value[], hasNulls: boolean): Float32Array {
  const numbers = isQuantity(column) ? values.map(Number) : [];
  const finite = numbers.filter(Number.isFinite);
  const [least, most] = [finite[0], finite[finite.length - 1]];
  const byRank = !(most > least && Number.isFinite(most - least));
  // Without a width of their own, `= v` and the empty range at v would look alike.
  const width = byRank ? 1 : stepOf(column) || (most - least) / 1e6;
  const span = (byRank ? values.length : most - least + width) * (hasNulls ? 1.05 : 1);
  const positions = new Float32Array(2 * values.length + 4).fill(1, 2 * values.length + 2);
  for (let knot = 0; knot < values.length; knot++) {
    const number = Number.isNaN(numbers[knot]) ? most : Math.min(most, Math.max(least, numbers[knot]));
    const start = byRank ? knot : number - least;
    positions[2 * knot + 1] = start / span;
    positions.fill((start + width) / span, 2 * knot + 2, 2 * knot + 4);
  }
  return positions.fill(1, 2 * values.length + 2);
}
