/** Draws a table's weighted sample from its candidates. */
import type { Random } from '../../../support/random.js';
import type { Candidate, Candidates, Row } from './candidates.js';

export interface DrawnRow extends Row {
  /** One over the chance of being drawn. */
  readonly weight: number;
}

/** The factor on scores at which `wanted` rows are drawn, given that no chance passes 1. */
function scaleFor(rows: readonly Candidate[], wanted: number): number {
  let scale = wanted;
  for (let round = 0; round < 20; round++) {
    scale *= wanted / rows.reduce((sum, { score, chance }) => sum + Math.min(1, (scale * score) / chance), 0);
  }
  return scale;
}

/** By the buckets of the first keys, as many as a double has room for, and at random within them. */
function inBucketOrder({ rows, bucketRows }: Candidates, random: Random): Candidate[] {
  const shuffled = random.shuffled(rows);
  let [sides, room] = [0, 2 ** 53 / (rows.length + 1)];
  while (sides < bucketRows.length && room >= bucketRows[sides].length) room /= bucketRows[sides++].length;
  const keys = new Float64Array(rows.length);
  for (let row = 0; row < rows.length; row++) {
    for (let side = 0; side < sides; side++)
      keys[row] = keys[row] * bucketRows[side].length + shuffled[row].buckets[side];
    keys[row] = keys[row] * rows.length + row;
  }
  return Array.from(keys.sort(), (key) => shuffled[key % rows.length]);
}

/** Systematic, in bucket order, so that each bucket gets its due. No bucket with a candidate goes without. */
export function drawRows(candidates: Candidates, wanted: number, random: Random): DrawnRow[] {
  const { rows, bucketRows } = candidates;
  const scale = rows.length <= wanted ? Infinity : scaleFor(rows, wanted);
  const drawn: DrawnRow[] = [];
  const passedOver: Candidate[] = [];
  let due = random.next();
  for (const row of inBucketOrder(candidates, random)) {
    const chance = Math.min(1, (scale * row.score) / row.chance);
    due += chance;
    if (due < 1) passedOver.push(row);
    else {
      due--;
      drawn.push({ cells: row.cells, buckets: row.buckets, weight: 1 / (chance * row.chance) });
    }
  }

  const isCovered = bucketRows.map(({ length }) => new Uint8Array(length));
  const cover = (row: Row): void => {
    for (const [side, bucket] of row.buckets.entries()) isCovered[side][bucket] = 1;
  };
  drawn.forEach(cover);
  for (const row of random.shuffled(passedOver)) {
    if (row.buckets.every((bucket, side) => isCovered[side][bucket])) continue;
    cover(row);
    drawn.push({ ...row, weight: 2 });
  }
  return drawn;
}
