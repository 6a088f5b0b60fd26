/**
 * Keys that training could not tell apart share the last bucket, where tables count as independent. That is far off
 * for two tables with few keys in common, so the size of their join is also measured on the keys that were counted.
 */
import type { Correction } from '../synopsis.js';
import type { MemberTotals } from './buckets.js';
import type { Degrees, MemberCounts } from './degrees.js';

/** A table with a smaller share of its rows in the last bucket is described well enough. */
const LEAST_REST_SHARE = 0.05;
/** Each pair takes a pass over the keys, so only the largest tables are paired. */
const MOST_MEMBERS = 8;
/** The buckets stand unless they are off by this factor, after this many standard errors of the measurement. */
const TOLERANCE = { factor: 1.5, errors: 3 };

/** The rows of two members' join, and their standard error. */
function measureJoin({ rate, chosen }: Degrees, a: MemberCounts, b: MemberCounts): { rows: number; error: number } {
  const ofChosenKey = 1 / (a.share * b.share);
  const ofHashedKey = ofChosenKey / rate;
  let [rows, variance] = [0, 0];
  for (let key = 0; key < Math.min(a.counts.length, b.counts.length); key++) {
    const weight = key < chosen ? ofChosenKey : ofHashedKey;
    const pairs = a.counts[key] * b.counts[key] * weight;
    rows += pairs;
    variance += pairs * pairs * (1 - 1 / weight);
  }
  // A sample without a match does not show that there is none.
  const unseen = ofHashedKey - 1;
  return { rows: rows + unseen / 2, error: Math.sqrt(variance) + unseen };
}

/** `tables` gives each member's table, and `keys` each bucket's distinct values. */
export function findCorrections(
  degrees: Degrees,
  tables: readonly number[],
  totals: readonly MemberTotals[],
  keys: readonly number[],
): Correction[] {
  const counts = degrees.members as MemberCounts[];
  const rest = keys.length - 1;
  // Where the keys outgrew their room, those that were counted are the first and not a fair sample.
  if (degrees.isFull) return [];
  const members = [...totals.keys()]
    .filter((member) => totals[member].fit.restShare >= LEAST_REST_SHARE)
    .sort((a, b) => totals[b].rows[rest] - totals[a].rows[rest])
    .slice(0, MOST_MEMBERS);
  return members.flatMap((a, i) =>
    members.slice(i + 1).flatMap((b): Correction[] => {
      if (tables[a] === tables[b]) return [];
      const { rows, error } = measureJoin(degrees, counts[a], counts[b]);
      const predicted = keys.reduce(
        (sum, count, bucket) => sum + (count > 0 ? (totals[a].rows[bucket] * totals[b].rows[bucket]) / count : 0),
        0,
      );
      const margin = TOLERANCE.errors * error;
      const isOff = (rows + margin) * TOLERANCE.factor < predicted || rows - margin > TOLERANCE.factor * predicted;
      return isOff && predicted > 0 ? [{ members: [a, b], factor: rows / predicted }] : [];
    }),
  );
}
