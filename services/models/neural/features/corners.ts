/** A query as a signed sum of one-sided queries. A corner at the bottom of an axis is empty, and is never made. */
import type { Random } from '../../../support/random.js';
import { Box } from './box.js';
import { Range } from './ranges.js';

export interface CornerOptions {
  /** The most corners to a query. Only its base-2 logarithm of the ranges, drawn at random, are expanded. */
  readonly limit: number;
  /**
   * What becomes of the other ranges. `keep` leaves them two-sided, and the sum is still exact. `sample` takes one
   * side of each at random and doubles its weight, so that every corner is one-sided and the sum is unbiased.
   */
  readonly extra: 'keep' | 'sample';
  readonly random: Random;
  /** Makes the upper corner of `x >= v` the unfiltered column, so that the sum counts its NULLs too. */
  readonly ignoresNulls?: boolean;
}

interface Weighted<T> {
  readonly item: T;
  readonly weight: number;
}

export type CornerCache = Map<Box, readonly Weighted<Box>[]>;

function sidesOf(range: Range, isExpanded: boolean, options: CornerOptions): Weighted<Range>[] {
  if (range.low === 0 || (!isExpanded && options.extra === 'keep')) return [{ item: range, weight: 1 }];
  const size = isExpanded ? 1 : 2;
  const high = options.ignoresNulls && range.high === range.axis.valuesTop ? range.axis.top : range.high;
  const sides = [
    { item: new Range(range.axis, 0, high), weight: size },
    { item: new Range(range.axis, 0, range.low), weight: -size },
  ];
  return isExpanded ? sides : [options.random.pick(sides)];
}

function cornersOfBox(box: Box, extra: readonly Range[], options: CornerOptions): Weighted<Box>[] {
  let corners: Weighted<Range[]>[] = [{ item: [], weight: 1 }];
  for (const range of box.ranges) {
    const grown: Weighted<Range[]>[] = [];
    for (const side of sidesOf(range, !extra.includes(range), options)) {
      for (const { item, weight } of corners) {
        grown.push({ item: side.item.isEverything ? item : [...item, side.item], weight: weight * side.weight });
      }
    }
    corners = grown;
  }
  return corners.map(({ item, weight }) => ({ item: new Box(box.sample, item, box.others), weight }));
}

/**
 * Calls `visit` for each corner of the boxes at `positions`, with an array that it must not keep. Corners share
 * their boxes and ranges, and so their embeddings; with a cache, so do the sub-plans of a block.
 */
export function forEachCorner(
  boxes: readonly Box[],
  positions: readonly number[],
  options: CornerOptions,
  visit: (corner: readonly Box[], weight: number) => void,
  cache?: CornerCache,
): void {
  const twoSided: Range[] = [];
  for (const at of positions) for (const range of boxes[at].ranges) if (range.low > 0) twoSided.push(range);
  const expanded = Math.floor(Math.log2(options.limit));
  const extra = twoSided.length > expanded ? options.random.shuffled(twoSided).slice(expanded) : [];
  const choices = positions.map((at): readonly Weighted<Box>[] => {
    const box = boxes[at];
    const stays = (range: Range): boolean => range.low === 0 || (options.extra === 'keep' && extra.includes(range));
    if (box.ranges.every(stays)) return [{ item: box, weight: 1 }];
    if (!cache || extra.length > 0) return cornersOfBox(box, extra, options);
    const corners = cache.get(box) ?? cornersOfBox(box, extra, options);
    cache.set(box, corners);
    return corners;
  });
  const corner = [...boxes];
  const descend = (depth: number, product: number): void => {
    if (depth === positions.length) visit(corner, product);
    else {
      for (const { item, weight } of choices[depth]) {
        corner[positions[depth]] = item;
        descend(depth + 1, product * weight);
      }
    }
  };
  descend(0, 1);
}

export function twoSidedRanges(boxes: readonly Box[], positions: readonly number[]): number {
  let count = 0;
  for (const at of positions) for (const range of boxes[at].ranges) if (range.low > 0) count++;
  return count;
}
