/** The features of one range, in the paper's encoding or in ours. */
import type { Sparse } from '../network/sparse.js';
import type { NeuralSettings } from '../settings.js';
import type { Range } from './ranges.js';
import type { SampledColumn } from './sample.js';

const KNOTS = 32;
const WIDEST_LOGIT = 11;
export const LOG_UNIT = 1 / 4;

export function featuresPerColumn(encoding: NeuralSettings['encoding']): number {
  return encoding === 'minmax' ? 3 : 4 + 2 * KNOTS;
}

/** A bound as weights on its two nearest knots. Knots lie evenly in the odds of the CDF, so the tails get many. */
function addBound(out: Sparse, at: number, axis: SampledColumn, cut: number, hasKnots: boolean): void {
  if (axis.values.length < KNOTS - 1) {
    out.add(at + (cut >> 1), 1);
    return;
  }
  if (!hasKnots) return;
  const below = axis.share(cut);
  const logit = Math.log((below + 1e-12) / (Math.max(0, axis.share(axis.valuesTop) - below) + 1e-12));
  const place = (Math.max(-1, Math.min(0.9999, logit / WIDEST_LOGIT)) + 1) * ((KNOTS - 1) / 2);
  out.add(at + Math.floor(place), 1 - (place % 1));
  out.add(at + Math.floor(place) + 1, place % 1);
}

/**
 * The bounds are kept as their distances from the ends of the axis, so that a column without a filter adds nothing.
 * `marks` adds the feature that names the column.
 */
export function addRange(
  out: Sparse,
  first: number,
  range: Range,
  { encoding, knots, prior }: NeuralSettings,
  marks: boolean,
): void {
  const { axis, low, high } = range;
  const at = first + axis.slot * featuresPerColumn(encoding);
  if (marks) out.add(at, 1);
  if (low > 0) out.add(at + 1, axis.position(low));
  if (high < axis.top) out.add(at + 2, 1 - axis.position(high));
  if (encoding === 'minmax') return;
  out.add(at + 3, LOG_UNIT * Math.log(range.share + 1e-6));
  // After a shift, a bound falls on knots that no label has trained. Only the prior makes up for that.
  const hasKnots = knots === 'always' || (knots === 'withPrior' && prior);
  if (low > 0) addBound(out, at + 4, axis, low, hasKnots);
  if (high < axis.top) addBound(out, at + 4 + KNOTS, axis, high, hasKnots);
}
