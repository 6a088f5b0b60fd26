/** The bucket of every key value of a domain. Estimates do not need it, but a refresh of one table does. */
import { Packer, Unpacker } from '../../packing.js';
import { KeyIndex } from '../key-index.js';

export class KeyBuckets {
  readonly index: KeyIndex;

  /** `rest` is the last bucket, which takes every key that is not listed. */
  constructor(
    keys: Float64Array,
    private readonly buckets: Uint16Array,
    readonly rest: number,
  ) {
    this.index = KeyIndex.of(keys);
  }

  bucketsOf(keys: Float64Array): Uint16Array {
    const buckets = new Uint16Array(keys.length);
    for (let row = 0; row < keys.length; row++) {
      if (Number.isNaN(keys[row])) continue;
      const number = this.index.find(keys[row]);
      buckets[row] = number < 0 ? this.rest : this.buckets[number];
    }
    return buckets;
  }

  /** Each key's bits are stored as their difference from the key before, which is nearly nothing for serial keys. */
  pack(): Uint8Array {
    const words = new Uint32Array(this.index.keys.slice().buffer);
    const packer = new Packer();
    for (const half of [0, 1]) {
      const differences = new Uint32Array(this.index.size);
      for (let i = 0, at = half; at < words.length; at += 2)
        differences[i++] = words[at] ^ (at < 2 ? 0 : words[at - 2]);
      packer.numbers(differences);
    }
    packer.numbers(this.buckets);
    return packer.finish();
  }

  static unpack(packed: Uint8Array, rest: number): KeyBuckets {
    const unpacker = new Unpacker(packed);
    const halves = [unpacker.codes(), unpacker.codes()];
    const words = new Uint32Array(2 * halves[0].length);
    for (let at = 0; at < words.length; at++) words[at] = halves[at & 1][at >> 1] ^ (at < 2 ? 0 : words[at - 2]);
    return new KeyBuckets(new Float64Array(words.buffer), unpacker.codes() as Uint16Array, rest);
  }
}
