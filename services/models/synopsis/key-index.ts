import { hashOfKey } from './key-number.js';

/** Numbers keys from 0 in the order of their arrival: a hash table in typed arrays, far smaller than a Map. */
export class KeyIndex {
  size = 0;
  private stored: Float64Array;
  /** 1 + a key's number, or 0 where free. At least half are free. */
  private slots: Int32Array;

  constructor(expected = 0) {
    this.stored = new Float64Array(2 ** Math.ceil(Math.log2(Math.max(16, expected))));
    this.slots = new Int32Array(2 * this.stored.length);
  }

  static of(keys: Float64Array): KeyIndex {
    const index = new KeyIndex(keys.length);
    for (let i = 0; i < keys.length; i++) if (!Number.isNaN(keys[i])) index.add(keys[i]);
    return index;
  }

  /** By number. */
  get keys(): Float64Array {
    return this.stored.subarray(0, this.size);
  }

  private slotOf(key: number): number {
    const { slots, stored } = this;
    const mask = slots.length - 1;
    // Fibonacci hashing spreads serial keys without collisions, and is cheaper than a full hash.
    let slot = (key | 0) === key ? Math.imul(key, 0x9e3779b1) >>> Math.clz32(mask) : hashOfKey(key) & mask;
    while (slots[slot] !== 0 && stored[slots[slot] - 1] !== key) slot = (slot + 1) & mask;
    return slot;
  }

  /** The key's number, or -1. */
  find(key: number): number {
    return this.slots[this.slotOf(key)] - 1;
  }

  /** The key's number, which is new unless the key was there. It must not be NaN. */
  add(key: number): number {
    const slot = this.slotOf(key);
    if (this.slots[slot] !== 0) return this.slots[slot] - 1;
    if (this.size === this.stored.length) {
      this.grow();
      return this.add(key);
    }
    this.stored[this.size] = key;
    this.slots[slot] = this.size + 1;
    return this.size++;
  }

  private grow(): void {
    const stored = new Float64Array(2 * this.size);
    stored.set(this.stored);
    this.stored = stored;
    this.slots = new Int32Array(2 * stored.length);
    for (let i = 0; i < this.size; i++) this.slots[this.slotOf(stored[i])] = i + 1;
  }
}
