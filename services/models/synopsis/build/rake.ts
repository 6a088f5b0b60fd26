/** Iterative proportional fitting of a sample's weights to totals that are known better than the sample knows them. */

/** With many margins, each round already moves the weights many times. */
const ROUNDS = { most: 20, least: 8, inAll: 400 };
/** One step may scale a weight by no more than this, since a total taken from a pool can be off. */
const LARGEST_STEP = 8;
/** Lets a row that was certain to be drawn take up weight, should its group have no other row. */
const LEAST_START = 0.01;

export interface Margin {
  readonly groupOfRow: Uint16Array;
  readonly totals: ArrayLike<number>;
}

/** Joins neighbouring groups until each has `least` sampled rows. Group 0, of NULLs, stays alone. */
export function mergeGroups({ groupOfRow, totals }: Margin, least: number): Margin {
  const sampled = new Uint32Array(totals.length);
  for (const group of groupOfRow) sampled[group]++;
  const mergedOf = new Uint16Array(totals.length);
  const merged = [totals[0]];
  for (let group = 1, rows = Infinity; group < totals.length; group++) {
    if (rows >= least || sampled[group] >= least) {
      merged.push(0);
      rows = 0;
    }
    rows += sampled[group];
    mergedOf[group] = merged.length - 1;
    merged[merged.length - 1] += totals[group];
  }
  return { groupOfRow: groupOfRow.map((group) => mergedOf[group]), totals: merged };
}

/**
 * For each row, the rows besides itself that it stands for. Only that part is fitted, so a group that was
 * sampled whole stays exact. The last margin is met best.
 */
export function rake(weights: readonly number[], margins: readonly Margin[]): Float32Array {
  const unseen = Float64Array.from(weights, (weight) => Math.max(LEAST_START, weight - 1));
  const targets = margins.map(({ groupOfRow, totals }) => {
    const target = Float64Array.from(totals);
    for (let row = 0; row < unseen.length; row++) target[groupOfRow[row]]--;
    return target;
  });
  const rounds = Math.max(ROUNDS.least, Math.min(ROUNDS.most, ROUNDS.inAll / margins.length));
  for (let round = 0; round < rounds; round++) {
    for (const [i, { groupOfRow }] of margins.entries()) {
      const sums = new Float64Array(targets[i].length);
      for (let row = 0; row < unseen.length; row++) sums[groupOfRow[row]] += unseen[row];
      const steps = sums.map((sum, group) =>
        Math.min(LARGEST_STEP, Math.max(1 / LARGEST_STEP, targets[i][group] / sum || 0)),
      );
      for (let row = 0; row < unseen.length; row++) unseen[row] *= steps[groupOfRow[row]];
    }
  }
  // Denormal numbers would slow every later sum.
  return Float32Array.from(unseen, (rows) => (rows < 1e-4 ? 0 : rows));
}
