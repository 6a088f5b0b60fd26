/** A table in memory: the rows that pass filters, and dense numbers for the values of its keys. */
import { matchRows, TRUE, truthByCode } from '../../query/match.js';
import type { Predicate } from '../../query/query.js';
import type { ColumnData, TableData } from '../../query/table-data.js';
import { rankOf } from '../../query/table-data.js';
import type { Value } from '../../query/values.js';
import { comparatorFor, parseValue } from '../../query/values.js';
import { exactKernels, MOST_RANGES } from '../kernels/exact.js';

type WideColumn = ColumnData & { readonly codes: Uint32Array };

/** Numbers the values of one or more columns from 1. A row with a NULL in them has 0. */
export interface HeldKey {
  readonly size: number;
  readonly ofRow: Uint32Array;
  /** The key's last column, and for a composite key, the key of the columns before it. */
  readonly last: ColumnData;
  readonly prefix?: { readonly key: HeldKey; readonly numberOfPair: ReadonlyMap<number, number> };
  readonly translations: WeakMap<HeldKey, Uint32Array>;
}

const pairOf = (prefix: number, code: number, last: ColumnData): number => prefix * (last.values.length + 1) + code;

function compositeKey(key: HeldKey, last: ColumnData): HeldKey {
  const numberOfPair = new Map<number, number>();
  const ofRow = new Uint32Array(last.codes.length);
  for (let row = 0; row < ofRow.length; row++) {
    if (key.ofRow[row] === 0 || last.codes[row] === 0) continue;
    const pair = pairOf(key.ofRow[row], last.codes[row], last);
    if (!numberOfPair.has(pair)) numberOfPair.set(pair, numberOfPair.size + 1);
    ofRow[row] = numberOfPair.get(pair) as number;
  }
  return { size: numberOfPair.size + 1, ofRow, last, prefix: { key, numberOfPair }, translations: new WeakMap() };
}

function translateCodes(from: ColumnData, to: ColumnData): Uint32Array {
  const codes = new Uint32Array(from.values.length + 1);
  if (from.column.type === 'text') {
    // Two text columns may be sorted by different collations.
    const codeOf = new Map(to.values.map((value, i) => [value, i + 1]));
    for (let i = 0; i < from.values.length; i++) codes[i + 1] = codeOf.get(from.values[i]) ?? 0;
    return codes;
  }
  const compare = comparatorFor(from.column);
  for (let i = 0, j = 0; i < from.values.length && j < to.values.length; ) {
    const order = compare(from.values[i], to.values[j]);
    if (order === 0) codes[i + 1] = j + 1;
    if (order <= 0) i++;
    if (order >= 0) j++;
  }
  return codes;
}

/** For each number of `from`, the number that the same value has in `to`, or 0. */
export function translation(from: HeldKey, to: HeldKey): Uint32Array {
  let numbers = from.translations.get(to);
  if (numbers) return numbers;
  const codes = translateCodes(from.last, to.last);
  numbers = codes;
  if (from.prefix && to.prefix) {
    const prefixes = translation(from.prefix.key, to.prefix.key);
    numbers = new Uint32Array(from.size);
    for (const [pair, number] of from.prefix.numberOfPair) {
      const there = pairOf(prefixes[Math.floor(pair / codes.length)], codes[pair % codes.length], to.last);
      numbers[number] = to.prefix.numberOfPair.get(there) ?? 0;
    }
  }
  from.translations.set(to, numbers);
  return numbers;
}

/** The codes from `start` up to, but not including, `end`. */
function codeRange(data: ColumnData, { op, value }: Extract<Predicate, { kind: 'compare' }>): [number, number] {
  const rank = (inclusive: boolean): number => 1 + rankOf(data, parseValue(data.column, value) as Value, inclusive);
  return [op[0] === '<' ? 1 : rank(op === '>'), op[0] === '>' ? data.values.length + 1 : rank(op !== '<')];
}

function keepWhere(rows: Uint32Array, out: Uint32Array, passes: (row: number) => boolean): number {
  let kept = 0;
  for (let i = 0; i < rows.length; i++) if (passes(rows[i])) out[kept++] = rows[i];
  return kept;
}

export class HeldTable {
  private readonly keys = new Map<string, HeldKey>();
  private readonly everyRow: Uint32Array;
  readonly data: TableData;

  constructor({ rows, columns }: TableData) {
    // One array type for all columns keeps the kernels simple.
    const widened = (data: ColumnData): ColumnData =>
      data.codes instanceof Uint32Array ? data : { ...data, codes: Uint32Array.from(data.codes) };
    this.data = { rows, columns: new Map([...columns].map(([name, data]) => [name, widened(data)])) };
    this.everyRow = new Uint32Array(rows).map((_, row) => row);
  }

  private column(name: string): WideColumn {
    return this.data.columns.get(name) as WideColumn;
  }

  key(columns: readonly string[]): HeldKey {
    const name = columns.join('\0');
    let key = this.keys.get(name);
    if (!key) {
      const last = this.column(columns[columns.length - 1]);
      key =
        columns.length > 1
          ? compositeKey(this.key(columns.slice(0, -1)), last)
          : { size: last.values.length + 1, ofRow: last.codes, last, translations: new WeakMap() };
      this.keys.set(name, key);
    }
    return key;
  }

  /** The rows that pass every filter. `out` is as long as the table, and may hold the result. */
  passing(filters: readonly Predicate[], out: Uint32Array): Uint32Array {
    const ranges = new Map<string, [number, number]>();
    const others: Predicate[] = [];
    for (const filter of filters) {
      if (filter.kind === 'compare' && filter.op !== '<>' && ranges.size < MOST_RANGES) {
        const [start, end] = codeRange(this.column(filter.column), filter);
        const earlier = ranges.get(filter.column) ?? [start, end];
        ranges.set(filter.column, [Math.max(start, earlier[0]), Math.min(end, earlier[1])]);
      } else others.push(filter);
    }
    const bounds = Uint32Array.from([...ranges.values()].flatMap(([start, end]) => [start, Math.max(0, end - start)]));
    const columns = [...ranges.keys()].map((name) => this.column(name).codes);
    let rows = ranges.size > 0 ? out.subarray(0, exactKernels().select(out, bounds, ...columns)) : this.everyRow;
    for (const filter of others) rows = out.subarray(0, keepWhere(rows, out, this.test(filter)));
    return rows;
  }

  private test(filter: Predicate): (row: number) => boolean {
    if ('column' in filter) {
      const column = this.column(filter.column);
      const truth = truthByCode(column, filter);
      return (row) => truth[column.codes[row]] === TRUE;
    }
    const matches = matchRows(this.data, [filter]);
    return (row) => matches[row] === 1;
  }
}
