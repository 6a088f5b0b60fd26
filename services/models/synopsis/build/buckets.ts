/** A domain while it is being built: its buckets, and each member's rows in them. */
import type { Key } from '../../../query/schema.js';
import type { BucketFit, Domain } from '../synopsis.js';
import { findCorrections } from './corrections.js';
import type { Degrees, MemberCounts } from './degrees.js';
import { SURE_COUNT } from './degrees.js';
import { distinctFromSample } from './histogram.js';
import { KeyBuckets } from './key-buckets.js';
import type { DescribedMember } from './key-features.js';
import { describeKeys } from './key-features.js';
import { splitPoints } from './split.js';

/** Past this many keys that nothing refers to, they all go in the last bucket. */
const MOST_UNREFERENCED = 100_000;
/** How far a table may move from its buckets before a refresh makes new ones. */
const DRIFT = { restShare: 0.02, skew: 1.2 };

export interface MemberTotals {
  /** By bucket: the table's rows, and the distinct keys among them. */
  readonly rows: Float64Array;
  readonly present: Float64Array;
  readonly fit: BucketFit;
}

export interface Buckets extends Domain {
  readonly keyBuckets: KeyBuckets;
  /** Only for the members that were read. */
  readonly totals: readonly (MemberTotals | undefined)[];
}

/** The numbers of the keys that are worth telling apart. */
function keysToSplit(degrees: Degrees, members: readonly DescribedMember[]): Int32Array {
  const size = degrees.rate < 1 ? degrees.chosen : degrees.index.size;
  const [evidence, tables] = [new Float32Array(size), new Float32Array(size)];
  for (const [position, { isUnique }] of members.entries()) {
    const { counts, share } = degrees.members[position] as MemberCounts;
    for (let key = 0; key < Math.min(size, counts.length); key++) {
      if (counts[key] === 0) continue;
      evidence[key] += share === 1 ? SURE_COUNT : counts[key];
      tables[key] += isUnique ? 1 : 2;
    }
  }
  const unreferenced = tables.reduce((sum, count) => sum + Number(count === 1), 0);
  const fewestTables = unreferenced > MOST_UNREFERENCED ? 2 : 1;
  const kept = new Int32Array(size);
  let count = 0;
  for (let key = 0; key < size; key++)
    if (evidence[key] >= SURE_COUNT && tables[key] >= fewestTables) kept[count++] = key;
  return kept.slice(0, count);
}

function totalsOf(
  { counts, untracked, nulls, share }: MemberCounts,
  isUnique: boolean,
  bucketOfKey: Uint16Array,
  keys: readonly number[],
): MemberTotals {
  const rest = keys.length - 1;
  const [rows, present, once] = [0, 1, 2].map(() => new Float64Array(keys.length));
  let pairs = 0;
  for (let key = 0; key < counts.length; key++) {
    const [count, bucket] = [counts[key], bucketOfKey[key]];
    if (count === 0) continue;
    rows[bucket] += count;
    present[bucket]++;
    if (count === 1) once[bucket]++;
    pairs += count * count;
  }
  const predictedPairs = rows.reduce((sum, count, bucket) => sum + (count * count) / (present[bucket] || 1), 0);
  // The tracked keys of the last bucket stand for its untracked ones.
  const growth = 1 + untracked / (rows[rest] || 1);
  present[rest] = rows[rest] > 0 ? present[rest] * growth : untracked;
  once[rest] *= growth;
  rows[rest] += untracked;
  const allRows = rows.reduce((sum, count) => sum + count, 0);
  const fit = { restShare: rows[rest] / (allRows || 1), skew: pairs / (predictedPairs || 1) };

  // A sample of a unique key misses most heavy keys by chance, so all buckets get the share that it shows overall.
  const listedKeys = keys.reduce((sum, count, bucket) => sum + (bucket < rest ? count : 0), 0);
  const found = allRows - rows[rest];
  const containment = Math.min(1, (found + 2 * Math.sqrt(found) + 2) / share / (listedKeys || 1));
  for (let bucket = 1; bucket <= rest && share < 1; bucket++) {
    present[bucket] = distinctFromSample(rows[bucket], present[bucket], once[bucket], share);
    rows[bucket] /= share;
    if (isUnique && bucket < rest) rows[bucket] = present[bucket] = keys[bucket] * containment;
  }
  rows[0] = nulls / share;
  return { rows, present, fit };
}

/** `listed` gives the keys of each bucket. The last bucket's are at least as many as it says. */
function countMembers(
  degrees: Degrees,
  unique: readonly boolean[],
  keyBuckets: KeyBuckets,
  listed: readonly number[],
): Pick<Buckets, 'keys' | 'totals' | 'keyBuckets'> {
  const { rest } = keyBuckets;
  const bucketOfKey = keyBuckets.bucketsOf(degrees.index.keys);
  const totals = unique.map((isUnique, i) => {
    const counts = degrees.members[i];
    return counts && totalsOf(counts, isUnique, bucketOfKey, listed);
  });
  let unlisted = 0;
  for (let key = degrees.chosen; key < bucketOfKey.length; key++) if (bucketOfKey[key] === rest) unlisted++;
  const inRest = totals.reduce((most, member) => Math.max(most, member?.present[rest] ?? 0), listed[rest]);
  return {
    keys: [...listed.slice(0, rest), Math.round(Math.max(inRest, unlisted / degrees.rate))],
    totals,
    keyBuckets,
  };
}

/** Splits a domain whose members were all counted into at most `most` buckets, describing keys in `coordinates` bytes. */
export function makeBuckets(
  degrees: Degrees,
  members: readonly DescribedMember[],
  most: number,
  coordinates: number,
): Buckets {
  const kept = keysToSplit(degrees, members);
  const { groupOfPoint, groups } = splitPoints(describeKeys(degrees, kept, members, coordinates), most);
  const listed = new Array<number>(groups + 2).fill(0);
  for (const bucket of groupOfPoint) listed[bucket]++;
  const allKeys = degrees.index.keys;
  const keptKeys = new Float64Array(kept.length).map((_, i) => allKeys[kept[i]]);
  const unique = members.map(({ isUnique }) => isUnique);
  const counted = countMembers(degrees, unique, new KeyBuckets(keptKeys, groupOfPoint, groups + 1), listed);
  const totals = counted.totals as MemberTotals[];
  const tables = members.map(({ key }) => key.table);
  return {
    ...counted,
    members: members.map(({ key }): Key => key),
    fits: totals.map(({ fit }) => fit),
    corrections: findCorrections(degrees, tables, totals, counted.keys),
  };
}

/** An earlier model's buckets with new totals for the members that were counted. Undefined if one has outgrown them. */
export function reuseBuckets(
  degrees: Degrees,
  unique: readonly boolean[],
  earlier: Domain,
  keyBuckets: KeyBuckets,
): Buckets | undefined {
  const counted = countMembers(degrees, unique, keyBuckets, earlier.keys);
  const stillFit = counted.totals.every((totals, member) => {
    const then = earlier.fits?.[member];
    if (!totals || !then) return !totals;
    // A correction can be measured again only with both of its tables.
    if (earlier.corrections?.some(({ members }) => members.includes(member))) return false;
    return totals.fit.restShare <= then.restShare + DRIFT.restShare && totals.fit.skew <= then.skew * DRIFT.skew;
  });
  return stillFit ? { ...earlier, ...counted } : undefined;
}
