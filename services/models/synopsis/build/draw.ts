/** Draws a table's weighted sample from its candidates. */
import type { Random } from '../../../query/random.js';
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

function byBuckets(a: Row, b: Row): number {
  for (let side = 0; side < a.buckets.length; side++) {
    if (a.buckets[side] !== b.buckets[side]) return a.buckets[side] - b.buckets[side];
  }
  return 0;
}

/** Systematic, in bucket order, so that each bucket gets its due. No bucket with a candidate goes without. */
export function drawRows({ rows, bucketRows }: Candidates, wanted: number, random: Random): DrawnRow[] {
  const scale = rows.length <= wanted ? Infinity : scaleFor(rows, wanted);
  const drawn: DrawnRow[] = [];
  const passedOver: Candidate[] = [];
  let due = random.next();
  for (const row of random.shuffled(rows).sort(byBuckets)) {
    const chance = Math.min(1, (scale * row.score) / row.chance);
    due += chance;
    if (due < 1) passedOver.push(row);
    else {
      due--;
      drawn.push({ ...row, weight: 1 / (chance * row.chance) });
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
