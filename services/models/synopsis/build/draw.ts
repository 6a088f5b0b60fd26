/** Draws a table's weighted sample from its candidates. */
import type { Random } from '../../../support/random.js';
import type { Candidates, Side } from './candidates.js';

export interface DrawnRow {
  /** Its position among the candidates. */
  readonly row: number;
  /** One over the chance of being drawn. */
  readonly weight: number;
  /** Set for a copy that stands in for a bucket of which no row was read. */
  readonly standsIn?: { readonly side: number; readonly bucket: number };
}

/** Where a row that was added, not drawn, starts. Raking gives it its real weight. */
export const ADDED_WEIGHT = 2;

/** The factor on scores at which `wanted` rows are drawn, given that no chance passes 1. */
function scaleFor({ scores, chances }: Candidates, wanted: number): number {
  let scale = wanted;
  for (let round = 0; round < 20; round++) {
    let drawn = 0;
    for (let row = 0; row < scores.length; row++) {
      if (chances[row] > 0) drawn += Math.min(1, (scale * scores[row]) / chances[row]);
    }
    scale *= wanted / drawn;
  }
  return scale;
}

/** By the buckets of the first keys, as many as a double has room for, and as in `shuffled` within them. */
function inBucketOrder(shuffled: readonly number[], { buckets }: Candidates, sides: readonly Side[]): Int32Array {
  const keys = new Float64Array(shuffled.length);
  let room = 2 ** 53 / (keys.length + 1);
  for (const [side, { totals }] of sides.entries()) {
    const size = totals.rows.length;
    if (room < size) break;
    room /= size;
    for (let i = 0; i < keys.length; i++) keys[i] = keys[i] * size + buckets[side][shuffled[i]];
  }
  for (let i = 0; i < keys.length; i++) keys[i] = keys[i] * keys.length + i;
  keys.sort();
  return new Int32Array(keys.length).map((_, i) => shuffled[keys[i] % keys.length]);
}

/** A row for each bucket that has rows and none in `drawn`: its own if a candidate is, else a neighbour's. */
function rowsForEmptyBuckets(
  drawn: readonly DrawnRow[],
  shuffled: readonly number[],
  { buckets }: Candidates,
  sides: readonly Side[],
): DrawnRow[] {
  const rowOfBucket = sides.map(({ totals }) => new Int32Array(totals.rows.length).fill(-1));
  const cover = (row: number): void => {
    for (let side = 0; side < sides.length; side++) rowOfBucket[side][buckets[side][row]] = row;
  };
  for (const { row } of drawn) cover(row);
  const added: DrawnRow[] = [];
  for (const [side, rows] of rowOfBucket.entries()) {
    for (const row of shuffled) {
      if (rows[buckets[side][row]] >= 0) continue;
      cover(row);
      added.push({ row, weight: ADDED_WEIGHT });
    }
  }
  // Buckets with near numbers are alike.
  for (const [side, rows] of rowOfBucket.entries()) {
    let near = rows.find((row, bucket) => row >= 0 && bucket > 0) ?? shuffled[0];
    for (let bucket = 1; bucket < rows.length; bucket++) {
      if (rows[bucket] >= 0) near = rows[bucket];
      else if (sides[side].totals.rows[bucket] >= 0.5)
        added.push({ row: near, weight: ADDED_WEIGHT, standsIn: { side, bucket } });
    }
  }
  return added;
}

/** Systematic, in bucket order, so that each bucket gets its due. No bucket that has rows goes without. */
export function drawRows(candidates: Candidates, sides: readonly Side[], wanted: number, random: Random): DrawnRow[] {
  const { scores, chances } = candidates;
  const shuffled = random.shuffled([...chances.keys()].filter((row) => chances[row] > 0));
  if (shuffled.length === 0) return [];
  const scale = shuffled.length <= wanted ? Infinity : scaleFor(candidates, wanted);
  const drawn: DrawnRow[] = [];
  let due = random.next();
  for (const row of inBucketOrder(shuffled, candidates, sides)) {
    const chance = Math.min(1, (scale * scores[row]) / chances[row]);
    due += chance;
    if (due < 1) continue;
    due--;
    drawn.push({ row, weight: 1 / (chance * chances[row]) });
  }
  return [...drawn, ...rowsForEmptyBuckets(drawn, shuffled, candidates, sides)];
}
