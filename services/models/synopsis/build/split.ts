/** Splits points into groups of like ones, always where their weighted variance is largest. */

export interface Points {
  readonly dimensions: number;
  /** Point by point. */
  readonly coordinates: Uint8Array;
  /** What a unit of variance counts for, in each dimension. */
  readonly importance: Float64Array;
  readonly mass: Float32Array;
}

interface Group {
  readonly start: number;
  readonly end: number;
  /** The mass, then each dimension's weighted sum, then its weighted sum of squares. */
  readonly moments: Float64Array;
  readonly spread: number;
  readonly axis: number;
}

function momentsOf({ dimensions, coordinates, mass }: Points, members: Int32Array): Float64Array {
  const moments = new Float64Array(1 + 2 * dimensions);
  for (const point of members) {
    const weight = mass[point];
    moments[0] += weight;
    for (let d = 0, at = point * dimensions; d < dimensions; d++) {
      const weighted = weight * coordinates[at + d];
      moments[1 + d] += weighted;
      moments[1 + dimensions + d] += weighted * coordinates[at + d];
    }
  }
  return moments;
}

function groupOf({ dimensions, importance }: Points, start: number, end: number, moments: Float64Array): Group {
  let [spread, axis, widest] = [0, 0, 0];
  for (let d = 0; d < dimensions && end - start > 1; d++) {
    const squares = moments[1 + dimensions + d];
    const variance = squares - moments[1 + d] ** 2 / moments[0];
    if (!(variance > 1e-9 * squares)) continue;
    spread += variance * importance[d];
    if (variance * importance[d] > widest) [widest, axis] = [variance * importance[d], d];
  }
  return { start, end, moments, spread, axis };
}

/** Moves the points at or below the mean to the front, and returns where the others begin. */
function divide({ dimensions, coordinates }: Points, order: Int32Array, { start, end, moments, axis }: Group): number {
  const mean = moments[1 + axis] / moments[0];
  let middle = start;
  for (let i = start; i < end; i++) {
    const point = order[i];
    if (coordinates[point * dimensions + axis] > mean) continue;
    order[i] = order[middle];
    order[middle++] = point;
  }
  return middle;
}

function widestOf(groups: readonly Group[]): number {
  let [widest, spread] = [0, 0];
  for (let i = 0; i < groups.length; i++) {
    if (groups[i].spread <= spread) continue;
    spread = groups[i].spread;
    widest = i;
  }
  return widest;
}

/** Each point's group, from 1. Groups with near numbers are alike. */
export function splitPoints(points: Points, most: number): { groupOfPoint: Uint16Array; groups: number } {
  const order = Int32Array.from(points.mass.keys());
  const groups = order.length > 0 ? [groupOf(points, 0, order.length, momentsOf(points, order))] : [];
  while (groups.length > 0 && groups.length < most) {
    const widest = widestOf(groups);
    const parent = groups[widest];
    if (parent.spread === 0) break;
    const middle = divide(points, order, parent);
    if (middle === parent.start || middle === parent.end) {
      groups[widest] = { ...parent, spread: 0 };
      continue;
    }
    // Only the smaller half is summed; the larger is what remains.
    const isFirstSmaller = middle - parent.start < parent.end - middle;
    const smaller = momentsOf(
      points,
      isFirstSmaller ? order.subarray(parent.start, middle) : order.subarray(middle, parent.end),
    );
    const larger = parent.moments.map((sum, i) => sum - smaller[i]);
    groups[widest] = groupOf(points, parent.start, middle, isFirstSmaller ? smaller : larger);
    groups.push(groupOf(points, middle, parent.end, isFirstSmaller ? larger : smaller));
  }
  const groupOfPoint = new Uint16Array(order.length);
  for (const [i, { start, end }] of groups.sort((a, b) => a.start - b.start).entries()) {
    for (const point of order.subarray(start, end)) groupOfPoint[point] = i + 1;
  }
  return { groupOfPoint, groups: groups.length };
}
