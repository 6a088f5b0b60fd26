/** Gives the distinct values of some integer columns dense numbers from 1, so that arrays can replace hash tables. */

/** The cell that stands for SQL's NULL. */
export const NULL = -(2 ** 31);

/** A column whose values span no more than this is numbered through a plain array. */
const MAX_DIRECT_SPAN = 2 ** 23;

/** A hash table from pairs of integers to their numbers, with open addressing. */
export class PairNumbers {
  size = 0;
  private mask = 1023;
  /** Three integers a slot: the pair and its number. Number 0 marks a free slot. */
  private slots = new Int32Array(3 * 1024);

  private slotOf(a: number, b: number): number {
    const { slots, mask } = this;
    let hash = Math.imul(Math.imul(a, 0x9e3779b1) ^ b, 0x85ebca6b);
    for (hash ^= hash >>> 15; ; hash++) {
      const at = 3 * (hash & mask);
      if (slots[at + 2] === 0 || (slots[at] === a && slots[at + 1] === b)) return at;
    }
  }

  /** 0 for a pair that was never added. */
  find(a: number, b: number): number {
    return this.slots[this.slotOf(a, b) + 2];
  }

  add(a: number, b: number): number {
    if (2 * this.size > this.mask) this.grow();
    const at = this.slotOf(a, b);
    if (this.slots[at + 2] === 0) this.put(at, a, b, ++this.size);
    return this.slots[at + 2];
  }

  private put(at: number, a: number, b: number, number: number): void {
    this.slots[at] = a;
    this.slots[at + 1] = b;
    this.slots[at + 2] = number;
  }

  private grow(): void {
    const old = this.slots;
    this.mask = 4 * this.mask + 3;
    this.slots = new Int32Array(4 * old.length);
    for (let at = 0; at < old.length; at += 3) {
      if (old[at + 2] !== 0) this.put(this.slotOf(old[at], old[at + 1]), old[at], old[at + 1], old[at + 2]);
    }
  }
}

/** Rows of two sides have the same number where their keys are equal. A row with 0 matches nothing. */
export interface Matching {
  /** One more than the highest number. */
  readonly size: number;
  readonly left: Int32Array;
  readonly right: Int32Array;
}

export interface Side {
  readonly length: number;
  readonly columns: readonly Int32Array[];
}

/** The least and the greatest value that is not NULL. */
export function rangeOf(cells: Int32Array): [least: number, most: number] {
  let [least, most] = [2 ** 31 - 1, NULL];
  for (let row = 0; row < cells.length; row++) {
    const cell = cells[row];
    if (cell > most) most = cell;
    if (cell < least && cell !== NULL) least = cell;
  }
  return most === NULL ? [0, 0] : [least, most];
}

function matchDirectly(build: Int32Array, probe: Int32Array, least: number, most: number): Matching {
  const numbers = new Int32Array(most - least + 1);
  const [left, right] = [new Int32Array(build.length), new Int32Array(probe.length)];
  let size = 1;
  for (let row = 0; row < build.length; row++) {
    if (build[row] === NULL) continue;
    if (numbers[build[row] - least] === 0) numbers[build[row] - least] = size++;
    left[row] = numbers[build[row] - least];
  }
  for (let row = 0; row < probe.length; row++) {
    if (probe[row] >= least && probe[row] <= most) right[row] = numbers[probe[row] - least];
  }
  return { size, left, right };
}

/** Narrows a matching, in place, by one more pair of columns. */
function refine({ left, right }: Matching, build: Int32Array, probe: Int32Array): Matching {
  const pairs = new PairNumbers();
  for (let row = 0; row < left.length; row++) {
    if (left[row] !== 0) left[row] = build[row] === NULL ? 0 : pairs.add(left[row], build[row]);
  }
  for (let row = 0; row < right.length; row++) if (right[row] !== 0) right[row] = pairs.find(right[row], probe[row]);
  return { size: pairs.size + 1, left, right };
}

/** Matches rows on all the columns, pair by pair. Without columns, every row matches every other. */
export function matchRows(left: Side, right: Side): Matching {
  if (left.length > right.length) {
    const swapped = matchRows(right, left);
    return { size: swapped.size, left: swapped.right, right: swapped.left };
  }
  const [least, most] = left.columns.length > 0 ? rangeOf(left.columns[0]) : [0, Infinity];
  const isDirect = most - least < MAX_DIRECT_SPAN;
  let matching = isDirect
    ? matchDirectly(left.columns[0], right.columns[0], least, most)
    : { size: 2, left: new Int32Array(left.length).fill(1), right: new Int32Array(right.length).fill(1) };
  for (let i = isDirect ? 1 : 0; i < left.columns.length; i++) {
    matching = refine(matching, left.columns[i], right.columns[i]);
  }
  return matching;
}

/** Numbers rows by their values, as GROUP BY would: here NULL equals NULL. */
export function groupRows({ length, columns }: Side): { size: number; groups: Int32Array } {
  const groups = new Int32Array(length);
  let size = 1;
  for (const column of columns) {
    const pairs = new PairNumbers();
    for (let row = 0; row < length; row++) groups[row] = pairs.add(groups[row], column[row]);
    size = pairs.size + 1;
  }
  return { size, groups };
}

/** The positions that have number n are `positions[starts[n]]` up to `positions[starts[n + 1]]`. */
export interface Buckets {
  readonly starts: Int32Array;
  readonly positions: Int32Array;
}

/** A counting sort, which leaves out number 0. With `rows`, position i stands for the row `rows[i]`. */
export function bucketsOf(numbers: Int32Array, size: number, rows?: Int32Array): Buckets {
  const { length } = rows ?? numbers;
  const starts = new Int32Array(size + 1);
  for (let i = 0; i < length; i++) starts[numbers[rows ? rows[i] : i]]++;
  starts[0] = 0;
  for (let number = 1; number <= size; number++) starts[number] += starts[number - 1];
  const positions = new Int32Array(starts[size]);
  for (let i = length - 1; i >= 0; i--) {
    const number = numbers[rows ? rows[i] : i];
    if (number !== 0) positions[--starts[number]] = i;
  }
  return { starts, positions };
}
