/**
 * F(x) = Σ_k w_k Π_d F_kd(x_d): a mixture of products of one-column CDFs, each linear within bins. Its sum over a
 * box's corners factorises, so it costs K·D steps and not 2^D, and it is never negative.
 */
import { isQuantity } from '../../query/values.js';
import type { Axis } from '../neural/features/axis.js';
import type { Ranges } from './region.js';
import { valuesBelow } from './region.js';

/**
 * The edges of an axis's bins, as positions. None for an axis of few values, where each has a bin and NULL the last.
 * Otherwise edges lie where the training queries' bounds do, and evenly where those leave wide gaps.
 */
export function binEdges(axis: Axis, bounds: readonly number[], bins: number): Float32Array {
  if (!isQuantity(axis.column) || axis.values.length <= bins) return new Float32Array();
  const seen = Float32Array.from(bounds, (cut) => axis.position(cut))
    .filter((at) => at > 0 && at < 1)
    .sort();
  const share = bins >> 1;
  const quantiles = Array.from({ length: share }, (_, i) => seen[Math.floor(((i + 0.5) / share) * seen.length)] ?? 0);
  const edges = [...new Set(Float32Array.from([0, ...quantiles, axis.position(axis.valuesTop), 1]).sort())];
  return Float32Array.from(
    edges.flatMap((edge, i) => {
      const width = (edges[i + 1] ?? edge) - edge;
      const parts = Math.max(1, Math.round(width * share));
      return Array.from({ length: parts }, (_, part) => edge + (width * part) / parts);
    }),
  );
}

export function binCount(axis: Axis, edges: Float32Array): number {
  return edges.length > 0 ? edges.length - 1 : valuesBelow(axis, axis.top);
}

/** How many bins lie below the cut, with a fraction for the bin that it cuts. */
export function binsBelow(axis: Axis, edges: Float32Array, cut: number): number {
  if (edges.length === 0) return valuesBelow(axis, cut);
  const position = Math.fround(axis.position(cut));
  let [low, high] = [0, edges.length - 1];
  while (high - low > 1) {
    const middle = (low + high) >> 1;
    if (edges[middle] <= position) low = middle;
    else high = middle;
  }
  return low + Math.min(1, (position - edges[low]) / (edges[high] - edges[low]));
}

/** Adds `scale` × row `at` of one matrix, interpolated where `at` has a fraction, to a vector. */
function addRow(matrix: Float64Array, at: number, scale: number, out: Float64Array): void {
  const width = out.length;
  const start = Math.floor(at) * width;
  const next = scale * (at % 1);
  for (let k = 0; k < width; k++) out[k] += (scale - next) * matrix[start + k];
  if (next !== 0) for (let k = 0; k < width; k++) out[k] += next * matrix[start + width + k];
}

/** Each component's mass in the ranges, which are counted in bins. `cdfs` has a row of components for each edge. */
export function massIn(cdfs: Float64Array, ranges: Ranges, out: Float64Array): void {
  out.fill(0);
  for (let i = 0; i < ranges.length; i++) if (ranges[i] > 0) addRow(cdfs, ranges[i], i % 2 ? 1 : -1, out);
}

/** Running sums of `masses`, which has a row of components for each bin. `cdfs` has one row more. */
export function cumulate(masses: Float32Array | Float64Array, cdfs: Float64Array): Float64Array {
  const width = cdfs.length - masses.length;
  for (let i = 0; i < masses.length; i++) cdfs[i + width] = cdfs[i] + masses[i];
  return cdfs;
}
