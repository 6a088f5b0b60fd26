/**
 * Training fixes only the total of a run of bins that queries hardly cut. This spreads that total so that the log density
 * is a parabola which meets the known bins on both sides.
 */

/** A bin edge counts as learned only if this many queries have a bound there. */
const FEWEST_CUTS = 5;
const SHORTEST_RUN = 3;
/** The known density at each end is the median of this many bins, so that one spike does not set it. */
const NEIGHBOURS = 3;
/** An end's density is taken as within e to this power of the run's mean. */
const STEEPEST = 5;
/** A column's least and greatest values are taken to be rare, by e to this power. */
const TAIL = 3;

function bumpWithMeanOne(left: number, right: number, length: number): number[] {
  const shape = (height: number): number[] =>
    Array.from({ length }, (_, i) => {
      const along = (i + 1) / (length + 1);
      return Math.exp(left * (1 - along) + right * along + height * along * (1 - along));
    });
  let [low, high] = [-100, 100];
  while (high - low > 1e-3) {
    const middle = (low + high) / 2;
    if (shape(middle).reduce((a, b) => a + b) < length) low = middle;
    else high = middle;
  }
  return shape(low);
}

/**
 * `masses` has a row of components for each bin, of which the first lie in order and have `widths`. All components
 * take the shape of their mixture: each one's own density at a run's ends is too noisy to go by.
 */
export function shapeUnseenRuns(
  masses: Float64Array,
  weights: Float64Array,
  widths: readonly number[],
  bounds: readonly number[],
): void {
  const components = weights.length;
  const mixed = widths.map((_, bin) =>
    weights.reduce((sum, weight, k) => sum + weight * masses[bin * components + k], 0),
  );
  const cuts = new Uint32Array(widths.length + 1);
  for (const bound of bounds) for (const edge of new Set([Math.floor(bound), Math.ceil(bound)])) cuts[edge]++;
  const known = [...cuts.keys()].filter((edge) => edge === 0 || edge === widths.length || cuts[edge] >= FEWEST_CUTS);
  for (const [i, start] of known.slice(0, -1).entries()) {
    const run = Array.from({ length: known[i + 1] - start }, (_, at) => start + at);
    // A bound inside the run was fitted, but is too rare to trust; many such bounds together are not.
    const isSeen = run.slice(1).reduce((sum, edge) => sum + cuts[edge], 0) >= FEWEST_CUTS;
    if (run.length < SHORTEST_RUN || isSeen) continue;
    const sumOf = (of: (bin: number, at: number) => number): number =>
      run.reduce((sum, bin, at) => sum + of(bin, at), 0);
    const mean = sumOf((bin) => mixed[bin]) / sumOf((bin) => widths[bin]);
    const logDensityFrom = (first: number): number => {
      const near = Array.from({ length: NEIGHBOURS }, (_, at) => first + at).filter((bin) => bin in widths);
      const densities = near.map((bin) => mixed[bin] / widths[bin]).sort((a, b) => a - b);
      return near.length > 0
        ? Math.max(-STEEPEST, Math.min(STEEPEST, Math.log(densities[near.length >> 1] / mean)))
        : -TAIL;
    };
    const bump = bumpWithMeanOne(logDensityFrom(start - NEIGHBOURS), logDensityFrom(known[i + 1]), run.length);
    const area = sumOf((bin, at) => bump[at] * widths[bin]);
    for (let k = 0; k < components; k++) {
      const total = sumOf((bin) => masses[bin * components + k]);
      for (const [at, bin] of run.entries()) masses[bin * components + k] = (total * bump[at] * widths[bin]) / area;
    }
  }
}
