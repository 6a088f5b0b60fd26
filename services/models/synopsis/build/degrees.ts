/** Counts each key value's rows, its degree, in every table that has the key, in bounded memory. */
import { KeyIndex } from '../key-index.js';
import { hashOfKey } from '../key-number.js';

/** Of a domain with too many values, a hash picks about this many, which stand for all the ordinary ones. */
const HASHED_KEYS = 50_000;
/** In a sample, a key with fewer rows than this may have been lucky. */
export const SURE_COUNT = 3;

/** What was read of one member of a domain. */
export interface MemberCounts {
  /** By key number. Keys that were added later lie past its end. */
  readonly counts: Uint32Array;
  /** The rows whose key there was no room for, and those whose key is NULL. */
  readonly untracked: number;
  readonly nulls: number;
  /** The share of the table's rows that were read. */
  readonly share: number;
}

export class Degrees {
  readonly index: KeyIndex;
  readonly members: (MemberCounts | undefined)[] = [];
  /** The share of the ordinary keys that are tracked. */
  readonly rate: number;
  /** The keys with smaller numbers were asked for by `track`. */
  chosen = 0;

  /** With more `expected` keys than there is `room` for, only those given to `track` get buckets. */
  constructor(
    expected: number,
    private readonly room: number,
  ) {
    this.rate = expected <= room ? 1 : Math.min(HASHED_KEYS, room) / expected;
    this.index = new KeyIndex(expected * this.rate);
  }

  /** The catalog's guess at the number of keys can be too low, so twice the room is allowed. */
  get isFull(): boolean {
    return this.index.size >= 2 * this.room;
  }

  /** Must come before any `count`. */
  track(keys: Float64Array): void {
    for (let i = 0; i < keys.length && this.index.size < this.room; i++) this.index.add(keys[i]);
    this.chosen = this.index.size;
  }

  /** Tracks the keys that have far more than their share of a pool's rows. */
  trackHeavy(pooledKeys: Float64Array): void {
    const index = KeyIndex.of(pooledKeys);
    const counts = new Uint32Array(index.size);
    for (const key of pooledKeys) if (!Number.isNaN(key)) counts[index.find(key)]++;
    const least = (SURE_COUNT * counts.reduce((sum, count) => sum + count, 0)) / index.size;
    this.track(index.keys.filter((_, number) => counts[number] >= least));
  }

  /** `keys` are those of a uniform sample of the member's rows, or of all of them. */
  count(member: number, keys: Float64Array, tableRows: number): void {
    const { index } = this;
    const most = this.isFull ? index.size : 2 * this.room;
    const counts = new Uint32Array(Math.min(most, index.size + keys.length));
    const below = this.rate * 2 ** 32;
    let [untracked, nulls] = [0, 0];
    for (let row = 0; row < keys.length; row++) {
      const key = keys[row];
      if (Number.isNaN(key)) {
        nulls++;
        continue;
      }
      const mayAdd = index.size < most && (this.rate === 1 || hashOfKey(hashOfKey(key)) >>> 0 < below);
      const number = mayAdd ? index.add(key) : index.find(key);
      if (number < 0) untracked++;
      else counts[number]++;
    }
    const share = keys.length < tableRows ? Math.max(1, keys.length) / tableRows : 1;
    this.members[member] = { counts: counts.slice(0, index.size), untracked, nulls, share };
  }
}
