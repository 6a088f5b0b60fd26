/** A mixture of boxes in the unit cube, each uniform inside. A box without extent is a point. */
import type { Random } from '../../support/random.js';
import type { Axis } from '../neural/features/axis.js';
import type { Observation } from './per-table.js';
import type { Region } from './region.js';
import { rescaled, valuesBelow } from './region.js';

/** Low and high on the first axis, then on the second, and so on. */
export type Box = Float32Array;

/** A column of no more values than this is scaled by rank, so that each value has room of its own. */
const FEW_VALUES = 128;

function placeOf(axis: Axis, cut: number): number {
  return axis.values.length > FEW_VALUES ? axis.position(cut) : valuesBelow(axis, cut) / valuesBelow(axis, axis.top);
}

function inUnitCube(region: Region, axes: readonly Axis[]): Region {
  return rescaled(region, (axis, cut) => Math.fround(placeOf(axes[axis], cut)));
}

/** At most `most` of the observations, in the unit cube. */
export function someInUnitCube(
  observations: readonly Observation[],
  axes: readonly Axis[],
  most: number,
  random: Random,
): Observation[] {
  const kept = random.shuffled(observations).slice(0, most);
  return kept.map(({ region, selectivity }) => ({ region: inUnitCube(region, axes), selectivity }));
}

/** The share of the box at `boxes[at]` that lies inside the region. */
export function shareInside(region: Region, boxes: Float32Array, at = 0): number {
  let share = 1;
  for (let side = 0; side < region.length && share > 0; side++) {
    const { axis, ranges } = region[side];
    const low = boxes[at + 2 * axis];
    const high = boxes[at + 2 * axis + 1];
    let covered = 0;
    for (let i = 0; i < ranges.length; i += 2) {
      if (low < high) covered += Math.max(0, Math.min(high, ranges[i + 1]) - Math.max(low, ranges[i])) / (high - low);
      else if (ranges[i] <= low && low < ranges[i + 1]) covered = 1;
    }
    share *= covered;
  }
  return share;
}

/** A uniformly drawn point of the region. */
export function pointInside(region: Region, dimensions: number, random: Random): Box {
  const point = new Float32Array(2 * dimensions);
  for (let axis = 0; axis < dimensions; axis++) {
    const ranges = region.find((side) => side.axis === axis)?.ranges ?? [0, 1];
    let along = random.next() * ranges.reduce((length, cut, i) => length + (i % 2 ? cut : -cut), 0);
    let i = 0;
    for (; i + 2 < ranges.length && along >= ranges[i + 1] - ranges[i]; i += 2) along -= ranges[i + 1] - ranges[i];
    point.fill(Math.min(ranges[i] + along, 1 - 2 ** -24), 2 * axis, 2 * axis + 2);
  }
  return point;
}

/** The parameters of a mixture, without the boxes that have no weight. */
export function packMixture(boxes: readonly Box[], weights: Float64Array): Float32Array[] {
  const kept = boxes.filter((_, i) => weights[i] > 0);
  return [
    Float32Array.from(kept.flatMap((box) => [...box])),
    Float32Array.from(weights.filter((weight) => weight > 0)),
  ];
}

export function openMixture(
  [boxes, weights]: readonly Float32Array[],
  axes: readonly Axis[],
): (region: Region) => number {
  return (region) => {
    const placed = inUnitCube(region, axes);
    let sum = 0;
    for (let i = 0; i < weights.length; i++) sum += weights[i] * shareInside(placed, boxes, 2 * axes.length * i);
    return sum;
  };
}
