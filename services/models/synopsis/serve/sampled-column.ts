/**
 * Turns a set of values into shares by code. A sampled row itself passes or fails. The unseen rows that it
 * stands for are spread over its cell of the histogram, and pass in part.
 */
import type { ColumnData } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { comparatorFor, isQuantity } from '../../../query/values.js';
import { RANGE_FIELDS } from '../../kernels/synopsis.js';
import { firstCodes } from '../cells.js';
import type { Histogram } from '../synopsis.js';
import { Ranker } from './ranker.js';
import type { Cut, ValueSet } from './value-set.js';

const GRID_STEPS: Readonly<Record<string, number>> = { integer: 1, date: 86_400e6 };

export interface SharesByCode {
  readonly own: Float32Array;
  readonly unseen: Float32Array;
}

/** For each code and one past the last: the weight of the rows with smaller codes, or their number. */
function totalsBefore({ values, codes }: ColumnData, weights?: Float32Array): Float64Array {
  const totals = new Float64Array(values.length + 2);
  for (let row = 0; row < codes.length; row++) totals[codes[row] + 1] += weights ? weights[row] : 1;
  for (let code = 1; code < totals.length; code++) totals[code] += totals[code - 1];
  return totals;
}

export class SampledColumn {
  /** For each cell and one past the last: its first code, and the unseen rows before it. */
  private readonly firstCode: Int32Array;
  private readonly unseenBefore: Float64Array;
  /** For each code and one past the last: the sampled rows before it. */
  private readonly sampledBefore: Float64Array;
  private readonly unseenNulls: number;
  private readonly values: Ranker;
  private readonly highs: Ranker;

  /** `position` is the column's place among the table's codes. */
  constructor(
    readonly data: ColumnData,
    private readonly position: number,
    unseen: Float32Array,
    readonly histogram: Histogram = { lows: [], highs: [], distinct: [] },
  ) {
    this.values = new Ranker(data);
    this.highs = new Ranker({ column: data.column, values: histogram.highs });
    this.firstCode = firstCodes(data, histogram);
    this.sampledBefore = totalsBefore(data);
    const unseenBeforeCode = totalsBefore(data, unseen);
    this.unseenNulls = unseenBeforeCode[1];
    this.unseenBefore = Float64Array.from(this.firstCode, (code) => unseenBeforeCode[code]);
  }

  private codeAt({ value, after }: Cut): number {
    return 1 + (value !== undefined ? this.values.rankOf(value, after) : after ? this.data.values.length : 0);
  }

  /** The cut's place in cells: 3.25 is a quarter of the way through the fourth. */
  private placeOf({ value, after }: Cut, code: number): number {
    const { lows, highs } = this.histogram;
    if (value === undefined) return after ? lows.length : 0;
    const cell = this.highs.rankOf(value, after);
    if (cell === lows.length) return cell;
    const { column } = this.data;
    const order = comparatorFor(column)(value, lows[cell]);
    if (order < 0 || (order === 0 && !after)) return cell;
    const [low, high, at] = [Number(lows[cell]), Number(highs[cell]), Number(value)];
    if (!isQuantity(column) || !(high > low)) {
      return cell + (code - this.firstCode[cell] + 0.5) / (this.firstCode[cell + 1] - this.firstCode[cell] + 1);
    }
    const step = GRID_STEPS[column.type] ?? 0;
    const passed =
      step === 0 ? at - low : step * (after ? Math.floor((at - low) / step) + 1 : Math.ceil((at - low) / step));
    return cell + passed / (high - low + step);
  }

  private unseenIn(cell: number): number {
    return this.unseenBefore[cell + 1] - this.unseenBefore[cell];
  }

  /** One value of a range gets the range's mean rows per value, those that were sampled included. */
  private placesOfValue(value: Value, sampled: number): [number, number] {
    const cell = this.highs.rankOf(value, false);
    const { lows, distinct } = this.histogram;
    if (cell === lows.length || comparatorFor(this.data.column)(value, lows[cell]) < 0) return [cell, cell];
    const unseen = this.unseenIn(cell);
    const rows = unseen + this.sampledBefore[this.firstCode[cell + 1]] - this.sampledBefore[this.firstCode[cell]];
    const share = distinct[cell] === 1 ? 1 : Math.max(0, rows / distinct[cell] - sampled) / (unseen || 1);
    return [cell, cell + Math.min(1, share)];
  }

  /** Writes one interval for the select kernel at `at`, and returns the table's rows in it. */
  writeRange(start: Cut, end: Cut, ranges: Float32Array, at: number): number {
    const [first, last] = [this.codeAt(start), this.codeAt(end)];
    const sampled = this.sampledBefore[last] - this.sampledBefore[first];
    const isOneValue = start.value !== undefined && Object.is(start.value, end.value);
    const [from, to] = isOneValue
      ? this.placesOfValue(start.value as Value, sampled)
      : [this.placeOf(start, first), this.placeOf(end, last)];
    ranges.fill(0, at, at + RANGE_FIELDS);
    ranges[at] = this.position;
    ranges[at + 1] = first;
    ranges[at + 2] = last;
    if (to <= from) return sampled;

    const [head, tail] = [Math.floor(from), Math.ceil(to) - 1];
    const [headShare, tailShare] = head === tail ? [to - from, 0] : [head + 1 - from, to - tail];
    const inner = Math.max(head + 1, tail);
    ranges[at + 3] = this.firstCode[head];
    ranges[at + 4] = this.firstCode[head + 1];
    ranges[at + 5] = this.firstCode[inner];
    ranges[at + 6] = this.firstCode[tail + 1];
    ranges[at + 7] = headShare;
    ranges[at + 8] = tailShare;
    const whole = this.unseenBefore[inner] - this.unseenBefore[head + 1];
    return sampled + headShare * this.unseenIn(head) + whole + tailShare * this.unseenIn(tail);
  }

  /** For any set: the shares by code, and the table's rows in the set. */
  sharesOf({ hasNull, cuts }: ValueSet): SharesByCode & { rows: number } {
    const size = this.data.values.length + 1;
    const [own, unseen, range] = [new Float32Array(size), new Float32Array(size), new Float32Array(RANGE_FIELDS)];
    let rows = hasNull ? this.sampledBefore[1] + this.unseenNulls : 0;
    own[0] = unseen[0] = Number(hasNull);
    const spread = (from: number, to: number, share: number): void => {
      for (let code = from; code < to; code++) unseen[code] = Math.min(1, unseen[code] + share);
    };
    for (let i = 0; i < cuts.length; i += 2) {
      rows += this.writeRange(cuts[i], cuts[i + 1], range, 0);
      own.fill(1, range[1], range[2]);
      spread(range[3], range[4], range[7]);
      spread(range[4], range[5], 1);
      spread(range[5], range[6], range[8]);
    }
    return { own, unseen, rows };
  }
}
