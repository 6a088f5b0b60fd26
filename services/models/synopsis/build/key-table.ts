import type { Cell } from '../../estimator.js';

const numberBits = new Float64Array(1);
const numberWords = new Int32Array(numberBits.buffer);

/** Numbers the values of a key, by a 64-bit hash, so that a key of any type costs the same few bytes. */
export class KeyTable {
  size = 0;
  /** 1 + a key's number, or 0 where free. */
  private slots = new Int32Array(1024);
  private hashes = new Int32Array(1024);
  private low = 0;
  private high = 0;

  private mix(word: number): void {
    this.low = Math.imul(this.low ^ word, 0x85ebca6b);
    this.low ^= this.low >>> 15;
    this.high = Math.imul(this.high ^ word, 0xc2b2ae35) + this.low;
    this.high ^= this.high >>> 13;
  }

  /** Chooses the key that `fraction`, `find` and `add` then speak of. False if a part of it is NULL. */
  select(cells: readonly Cell[]): boolean {
    this.low = 0x243f6a88;
    this.high = 0x13198a2e;
    for (const cell of cells) {
      if (cell === null) return false;
      if (typeof cell === 'number') {
        numberBits[0] = cell;
        this.mix(numberWords[1]);
        this.mix(numberWords[0]);
      } else {
        for (let i = 0; i < cell.length; i++) this.mix(cell.charCodeAt(i));
      }
      this.mix(-1);
    }
    return true;
  }

  /** Uniform in [0, 1), and the same for a key in every table. */
  get fraction(): number {
    return (this.high >>> 0) / 2 ** 32;
  }

  private slotOf(low: number, high: number): number {
    const mask = this.slots.length - 1;
    for (let slot = low & mask; ; slot = (slot + 1) & mask) {
      const at = 2 * (this.slots[slot] - 1);
      if (at < 0 || (this.hashes[at] === low && this.hashes[at + 1] === high)) return slot;
    }
  }

  /** The key's number, or -1. */
  find(): number {
    return this.slots[this.slotOf(this.low, this.high)] - 1;
  }

  add(): number {
    if (2 * this.size === this.hashes.length) this.grow();
    this.hashes[2 * this.size] = this.low;
    this.hashes[2 * this.size + 1] = this.high;
    this.slots[this.slotOf(this.low, this.high)] = this.size + 1;
    return this.size++;
  }

  private grow(): void {
    const hashes = new Int32Array(2 * this.hashes.length);
    hashes.set(this.hashes);
    this.hashes = hashes;
    this.slots = new Int32Array(hashes.length);
    for (let key = 0; key < this.size; key++) this.slots[this.slotOf(hashes[2 * key], hashes[2 * key + 1])] = key + 1;
  }
}
