/** Sets of rows as bitsets, and an index that makes the set of any range of a column in one pass over its words. */

/** A run of rows that begins at a multiple of 32. */
export interface Segment {
  readonly start: number;
  readonly rows: number;
}

function toggle(bits: Int32Array, rows: Uint32Array, start: number, end: number): void {
  for (let i = start; i < end; i++) bits[rows[i] >> 5] ^= 1 << rows[i];
}

/** A `flip` of -1 takes the complement of `rows`. */
export function intersect(bits: Int32Array, rows: Int32Array, flip = 0): void {
  for (let word = 0, words = bits.length; word < words; word++) bits[word] &= rows[word] ^ flip;
}

export function countRows(bits: Int32Array, { start, rows }: Segment): number {
  let count = 0;
  for (let word = start >> 5, end = (start + rows + 31) >> 5; word < end; word++) {
    const pairs = (bits[word] - ((bits[word] >>> 1) & 0x55555555)) | 0;
    const nibbles = (pairs & 0x33333333) + ((pairs >>> 2) & 0x33333333);
    count += Math.imul((nibbles + (nibbles >>> 4)) & 0x0f0f0f0f, 0x01010101) >>> 24;
  }
  return count;
}

/** Keeps the rows sorted by rank, and at some ranks, the bitset of all rows below. */
export class RangeIndex {
  private readonly order: Uint32Array;
  /** For each rank, the number of rows below it. */
  private readonly below: Uint32Array;
  /** For each rank, the stored bitset of the nearest rank at or below it, and how many rows that holds. */
  private readonly checkpoints: { readonly bits: Int32Array; readonly rows: number }[] = [];

  /** Each row's rank is under `size`. At most `mostBitsets` are stored. */
  constructor(
    ranks: ArrayLike<number>,
    size: number,
    mostBitsets: number,
    private readonly intersectWith = intersect,
  ) {
    const below = new Uint32Array(size + 1);
    for (let row = 0; row < ranks.length; row++) below[ranks[row] + 1]++;
    for (let rank = 0; rank < size; rank++) below[rank + 1] += below[rank];
    const next = below.slice();
    const order = new Uint32Array(ranks.length);
    for (let row = 0; row < ranks.length; row++) order[next[ranks[row]]++] = row;
    let last = { bits: new Int32Array(Math.ceil(ranks.length / 32)), rows: 0 };
    for (const rows of below) {
      if (rows - last.rows > ranks.length / mostBitsets) {
        const bits = last.bits.slice();
        toggle(bits, order, last.rows, rows);
        last = { bits, rows };
      }
      this.checkpoints.push(last);
    }
    [this.order, this.below] = [order, below];
  }

  /** Keeps in `bits` only the rows below the rank, or only those at or above it. */
  keep(bits: Int32Array, rank: number, side: 'below' | 'above'): void {
    const { bits: stored, rows } = this.checkpoints[rank];
    // The stored bitset is corrected in place and put back, which saves copying it.
    toggle(stored, this.order, rows, this.below[rank]);
    this.intersectWith(bits, stored, side === 'below' ? 0 : -1);
    toggle(stored, this.order, rows, this.below[rank]);
  }
}
