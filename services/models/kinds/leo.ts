/**
 * LEO (Stillger et al., 2001) as the paper describes it: a column's CDF is its histogram's, times a factor that is
 * observed at the training queries' bounds and interpolated between them. Columns are independent. The factor may
 * fall, so estimates add up but can be negative.
 */
import type { Predicate } from '../../query/query.js';
import { formatValue } from '../../query/values.js';
import { boundsOn, perTableKind } from '../measures/per-table.js';
import type { Axis } from '../neural/features/axis.js';

/** The line through the points (xs[i], ys[i]), level beyond its ends. */
function interpolate(xs: ArrayLike<number>, ys: ArrayLike<number>, x: number): number {
  let [low, high] = [0, xs.length - 1];
  if (x <= xs[low] || x >= xs[high]) return ys[x <= xs[low] ? low : high];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (xs[middle] <= x) low = middle;
    else high = middle;
  }
  return ys[low] + ((ys[high] - ys[low]) * (x - xs[low])) / (xs[high] - xs[low]);
}

/** The cuts that bound an equi-depth histogram, with NULL apart. */
function histogramCuts(axis: Axis, buckets: number): number[] {
  const cuts = [0];
  const bucketOf = (cut: number): number => Math.floor(axis.share(cut) * buckets);
  for (let cut = 2; cut < axis.valuesTop; cut++) if (bucketOf(cut) > bucketOf(cut - 1)) cuts.push(cut);
  return [...cuts, axis.valuesTop, axis.top];
}

/** The filter that passes the rows below a whole cut, which lies just below or just above a knot. */
function filterBelow({ column, values }: Axis, cut: number): Predicate {
  return {
    kind: 'compare',
    column: column.name,
    op: cut % 2 ? '<' : '<=',
    value: formatValue(column, values[(cut - 1) >> 1]),
  };
}

export const kind = perTableKind({
  settings: { buckets: [20, 1, 10_000], factors: [256, 1, 10_000] },

  async fit({ axes, observations, settings, random, observe }) {
    const parameters: Float32Array[] = [];
    for (const [index, axis] of axes.entries()) {
      const edges = histogramCuts(axis, settings.buckets);
      const [positions, shares] = [edges.map((cut) => axis.position(cut)), edges.map((cut) => axis.share(cut))];
      const seen = [...new Set(boundsOn(index, observations).map(Math.round))].filter(
        (cut) => cut > 1 && cut < axis.valuesTop,
      );
      const cuts = random
        .shuffled(seen)
        .slice(0, settings.factors)
        .sort((a, b) => a - b);
      const factors: number[] = [];
      for (const cut of cuts) {
        factors.push(
          (await observe(filterBelow(axis, cut))) / (interpolate(positions, shares, axis.position(cut)) || 1),
        );
      }
      const observedAt = [...cuts, axis.valuesTop].map((cut) => axis.position(cut));
      parameters.push(...[positions, shares, observedAt, [...factors, 1]].map((each) => Float32Array.from(each)));
    }
    return parameters;
  },

  open(parameters, axes) {
    const cdf = (axis: number, cut: number): number => {
      const [positions, shares, observedAt, factors] = parameters.slice(4 * axis, 4 * axis + 4);
      const position = axes[axis].position(cut);
      return interpolate(positions, shares, position) * interpolate(observedAt, factors, position);
    };
    return (region) =>
      region.reduce(
        (product, { axis, ranges }) =>
          product * ranges.reduce((sum, cut, i) => sum + (i % 2 ? 1 : -1) * cdf(axis, cut), 0),
        1,
      );
  },
});
