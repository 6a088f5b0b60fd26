/**
 * Training fixes only the total of a run of bins that no query cuts. This spreads that total so that the log density
 * is a parabola which meets the known bins on both sides. No training query's estimate changes.
 */

const SHORTEST_RUN = 3;
/** The known density at each end is the median of this many bins, so that one spike does not set it. */
const NEIGHBOURS = 3;
/** An end's density is taken as within e to this power of the run's mean. */
const STEEPEST = 5;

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

/** `masses` has a row of components for each bin, of which the first lie in order and have `widths`. */
export function shapeUnseenRuns(
  masses: Float64Array,
  components: number,
  widths: readonly number[],
  bounds: readonly number[],
): void {
  const known = [...new Set([0, widths.length, ...bounds.flatMap((bound) => [Math.floor(bound), Math.ceil(bound)])])]
    .filter((edge) => edge <= widths.length)
    .sort((a, b) => a - b);
  for (const [i, start] of known.slice(0, -1).entries()) {
    const run = Array.from({ length: known[i + 1] - start }, (_, at) => start + at);
    if (run.length < SHORTEST_RUN) continue;
    for (let k = 0; k < components; k++) {
      const total = run.reduce((sum, bin) => sum + masses[bin * components + k], 0);
      const mean = total / run.reduce((sum, bin) => sum + widths[bin], 0);
      const logDensityFrom = (first: number): number => {
        const near = Array.from({ length: NEIGHBOURS }, (_, at) => first + at).filter((bin) => bin in widths);
        const densities = near.map((bin) => masses[bin * components + k] / widths[bin]).sort((a, b) => a - b);
        return Math.max(-STEEPEST, Math.min(STEEPEST, Math.log((densities[near.length >> 1] ?? mean) / mean)));
      };
      const bump = bumpWithMeanOne(logDensityFrom(start - NEIGHBOURS), logDensityFrom(known[i + 1]), run.length);
      const area = run.reduce((sum, bin, at) => sum + bump[at] * widths[bin], 0);
      for (const [at, bin] of run.entries()) masses[bin * components + k] = (total * bump[at] * widths[bin]) / area;
    }
  }
}
