/** Gathers COPY's rows into columns, and thins them evenly whenever they would outgrow their memory. */
import type { RawColumn } from '../../models/data-source.js';
import type { Column } from '../../query/schema.js';
import type { Value } from '../../query/values.js';
import { parseValue } from '../../query/values.js';
import type { Random } from '../../support/random.js';
import { readDateTime, readNumber } from './cell-bytes.js';
import type { TextReader } from './copy.js';
import { textReader, unescapeCell } from './copy.js';

const TAB = 9;
const BACKSLASH = 92;
const CAPITAL_N = 78;
/** The most memory for the distinct values of all columns, and what one takes besides its characters. */
const MOST_VALUE_BYTES = 256e6;
const VALUE_OVERHEAD = 80;
/** The share of the rows that stays each time that memory runs out. */
const THINNING = 0.7;

class ColumnCollector {
  cells: Float64Array;
  valueBytes = 0;
  /** Each distinct value with its index, once the column has one that is not a plain number. */
  private indexes?: Map<Value, number>;
  private readonly isNumber: boolean;
  private readonly isDateTime: boolean;
  private readonly isReal: boolean;

  constructor(
    readonly column: Column,
    capacity: number,
  ) {
    this.cells = new Float64Array(capacity);
    this.isNumber = ['integer', 'numeric', 'float'].includes(column.type);
    this.isDateTime = ['date', 'timestamp', 'timestamptz'].includes(column.type);
    this.isReal = column.singlePrecision === true;
    if (column.type === 'text' || column.type === 'uuid') this.indexes = new Map();
  }

  private indexOf(indexes: Map<Value, number>, value: Value): number {
    const index = indexes.get(value);
    if (index !== undefined) return index;
    this.valueBytes += VALUE_OVERHEAD + (typeof value === 'string' ? value.length : 0);
    return indexes.set(value, indexes.size).size - 1;
  }

  /** Lists the values of the first `rows` rows afresh. `values` are those that the cells index now, if any. */
  private listValues(rows: number, values?: readonly Value[]): Map<Value, number> {
    const indexes = new Map<Value, number>();
    this.valueBytes = 0;
    for (let row = 0; row < rows; row++) {
      const cell = this.cells[row];
      if (!Number.isNaN(cell)) this.cells[row] = this.indexOf(indexes, values ? values[cell] : cell);
    }
    return indexes;
  }

  set(row: number, bytes: Buffer, start: number, end: number, readText: TextReader): void {
    if (bytes[start] === BACKSLASH && bytes[start + 1] === CAPITAL_N) {
      this.cells[row] = Number.NaN;
      return;
    }
    let quick = Number.NaN;
    if (this.isNumber) quick = readNumber(bytes, start, end);
    else if (this.isDateTime) quick = readDateTime(bytes, start, end);
    if (!Number.isNaN(quick) && !this.indexes && !this.isReal) this.cells[row] = quick;
    else this.setText(row, readText(bytes, start, end));
  }

  private setText(row: number, text: string): void {
    const parsed = parseValue(this.column, text.includes('\\') ? unescapeCell(text) : text);
    // A real prints its shortest form, but compares as the double that it widens to.
    const value = this.isReal ? Math.fround(parsed as number) : parsed;
    if (typeof value === 'string' || Number.isNaN(value)) this.indexes ??= this.listValues(row);
    if (value === undefined) this.cells[row] = Number.NaN;
    else this.cells[row] = this.indexes ? this.indexOf(this.indexes, value) : (value as number);
  }

  keep(rows: Uint32Array): void {
    for (let row = 0; row < rows.length; row++) this.cells[row] = this.cells[rows[row]];
    this.forgetUnused(rows.length);
  }

  forgetUnused(rows: number): void {
    if (this.indexes) this.indexes = this.listValues(rows, [...this.indexes.keys()]);
  }

  grow(capacity: number): void {
    const cells = new Float64Array(capacity);
    cells.set(this.cells);
    this.cells = cells;
  }

  result(rows: number): RawColumn {
    return {
      column: this.column,
      cells: this.cells.subarray(0, rows),
      values: this.indexes && [...this.indexes.keys()],
    };
  }
}

export class RowCollector {
  rows = 0;
  /** Every row that was offered, kept or not. */
  seen = 0;
  /** How the text in the coming rows is read. */
  readText = textReader('UTF8');
  private readonly columns: ColumnCollector[];
  private capacity: number;
  /** The chance that a row is kept. */
  private rate = 1;
  private mark = { rows: 0, seen: 0 };

  /** Holds up to `mostRows` rows, and starts with room for `expectedRows`. */
  constructor(
    columns: readonly Column[],
    expectedRows: number,
    private readonly mostRows: number,
    private readonly random: Random,
  ) {
    this.capacity = Math.ceil(Math.min(mostRows, 1.02 * expectedRows + 256));
    this.columns = columns.map((column) => new ColumnCollector(column, this.capacity));
  }

  add(bytes: Buffer): void {
    this.seen++;
    if (this.rows === this.capacity || (this.seen & 1023) === 0) this.makeRoom();
    if (this.rate < 1 && this.random.next() >= this.rate) return;
    const last = bytes.length - 1;
    let start = 0;
    for (const column of this.columns) {
      let end = start;
      while (end < last && bytes[end] !== TAB) end++;
      column.set(this.rows, bytes, start, end, this.readText);
      start = end + 1;
    }
    this.rows++;
  }

  private makeRoom(): void {
    const valueBytes = this.columns.reduce((sum, column) => sum + column.valueBytes, 0);
    if (this.rows >= this.mostRows || valueBytes > MOST_VALUE_BYTES) {
      const kept = Math.floor(THINNING * this.rows);
      this.rate *= kept / this.rows;
      this.thinTo(kept);
    } else if (this.rows === this.capacity) {
      this.capacity = Math.ceil(Math.min(this.mostRows, 1.5 * this.capacity));
      for (const column of this.columns) column.grow(this.capacity);
    }
  }

  /** Keeps `wanted` of the rows, each as likely as any other, in their order. */
  private thinTo(wanted: number): void {
    const kept = new Uint32Array(wanted);
    let count = 0;
    for (let row = 0; count < wanted; row++) {
      if (this.random.next() * (this.rows - row) < wanted - count) kept[count++] = row;
    }
    for (const column of this.columns) column.keep(kept);
    this.mark.rows = kept.findLastIndex((row) => row < this.mark.rows) + 1;
    this.rows = wanted;
  }

  /** Makes the rows so far safe from `rollBack`. */
  commit(): void {
    this.mark = { rows: this.rows, seen: this.seen };
  }

  /** Forgets the rows of a statement that was interrupted. */
  rollBack(): void {
    if (this.seen === this.mark.seen) return;
    ({ rows: this.rows, seen: this.seen } = this.mark);
    for (const column of this.columns) column.forgetUnused(this.rows);
  }

  finish(mostRows: number): Map<string, RawColumn> {
    if (this.rows > mostRows) this.thinTo(mostRows);
    return new Map(this.columns.map((each) => [each.column.name, each.result(this.rows)]));
  }
}
