/** Join keys of any type as plain numbers, so that millions of them fit in typed arrays. */
import type { ColumnData, TableData } from '../../query/table-data.js';
import type { Value } from '../../query/values.js';
import type { RawColumn, TableRead } from '../data-source.js';

const bits = new Float64Array(1);
const words = new Int32Array(bits.buffer);
let [low, high] = [0, 0];

function start(): void {
  low = 0x243f6a88;
  high = 0x13198a2e;
}

function mix(word: number): void {
  low = Math.imul(low ^ word, 0x85ebca6b);
  low ^= low >>> 15;
  high = Math.imul(high ^ word, 0xc2b2ae35) + low;
  high ^= high >>> 13;
}

/** 52 bits, which a double holds exactly. */
function finish(): number {
  mix(-1);
  return (high >>> 12) * 2 ** 32 + (low >>> 0);
}

/** A number stands for itself, NULL is NaN, and text and NaN itself are hashed. Model files depend on this hash. */
function keyNumber(value: Value | null): number {
  if (value === null) return Number.NaN;
  if (typeof value === 'number' && !Number.isNaN(value)) return value;
  const text = String(value);
  start();
  for (let i = 0; i < text.length; i++) mix(text.charCodeAt(i));
  return finish();
}

/** One number for two parts of a composite key. NaN if either is. */
function pairNumber(first: number, second: number): number {
  if (Number.isNaN(first) || Number.isNaN(second)) return Number.NaN;
  start();
  bits[0] = first + 0;
  mix(words[1]);
  mix(words[0]);
  bits[0] = second + 0;
  mix(words[1]);
  mix(words[0]);
  return finish();
}

/** `first` is the index that stands for the first value. */
function numbersOfIndexes(indexes: ArrayLike<number>, values: readonly Value[], first: number): Float64Array {
  const byIndex = new Float64Array(first + values.length).fill(Number.NaN);
  for (let i = 0; i < values.length; i++) byIndex[first + i] = keyNumber(values[i]);
  // Copied first, so that the loop sees arrays of one type only.
  const numbers = new Float64Array(indexes.length);
  numbers.set(indexes);
  for (let row = 0; row < numbers.length; row++)
    if (!Number.isNaN(numbers[row])) numbers[row] = byIndex[numbers[row] | 0];
  return numbers;
}

function numbersOfColumn(data: ColumnData | RawColumn): Float64Array {
  if ('codes' in data) return numbersOfIndexes(data.codes, data.values, 1);
  return data.values ? numbersOfIndexes(data.cells, data.values, 0) : data.cells;
}

/** Each row's key, or NaN where a part of it is NULL. The result may be the read's own array. */
export function keyNumbers(data: TableData | TableRead, columns: readonly string[]): Float64Array {
  const parts = columns.map((name) => numbersOfColumn(data.columns.get(name) as ColumnData | RawColumn));
  return parts.reduce((left, right) => {
    const pairs = new Float64Array(left.length);
    for (let row = 0; row < pairs.length; row++) pairs[row] = pairNumber(left[row], right[row]);
    return pairs;
  });
}

/** 32 well-mixed bits of a key's number. */
export function hashOfKey(key: number): number {
  bits[0] = key + 0;
  let hash = Math.imul(words[1], 0x9e3779b1) ^ words[0];
  hash = Math.imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = Math.imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return hash ^ (hash >>> 16);
}
