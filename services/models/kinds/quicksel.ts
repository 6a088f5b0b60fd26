/** QuickSel (Park et al., 2020): overlapping uniform boxes, weighted to fit the queries and otherwise to lie flat. */
import type { Box } from '../measures/boxes.js';
import { openMixture, packMixture, pointInside, someInUnitCube } from '../measures/boxes.js';
import { fitWeights } from '../measures/least-squares.js';
import { perTableKind } from '../measures/per-table.js';

const BOXES_PER_QUERY = 4;
const NEIGHBOURS = 10;
const NARROWEST = 1e-5;

/** A box around the centre that reaches, on each axis, as far as its nearest neighbours do on average. */
function boxAround(centre: Box, centres: readonly Box[]): Box {
  const distances = Float64Array.from(centres, (other) => {
    let sum = 0;
    for (let i = 0; i < centre.length; i += 2) sum += (centre[i] - other[i]) ** 2;
    return sum;
  });
  const reach = distances.toSorted()[Math.min(NEIGHBOURS, centres.length - 1)];
  const nearest = centres.filter((other, i) => other !== centre && distances[i] <= reach);
  return centre.map((at, i) => {
    const radius = nearest.reduce((sum, other) => sum + Math.abs(other[i] - at), 0) / nearest.length;
    return Math.max(0, Math.min(1, at + (i % 2 ? 1 : -1) * Math.max(radius, NARROWEST)));
  });
}

/** The integral of the product of two boxes' densities. */
function overlap(a: Box, b: Box): number {
  let product = 1;
  for (let i = 0; i < a.length && product > 0; i += 2) {
    product *= Math.max(0, Math.min(a[i + 1], b[i + 1]) - Math.max(a[i], b[i])) / (a[i + 1] - a[i]) / (b[i + 1] - b[i]);
  }
  return product;
}

export const kind = perTableKind({
  settings: { boxes: [2000, 2, 4000], queries: [4000, 1, 20_000], lambda: [1e6, 0.001, 1e30] },

  fit({ axes, observations, settings, random }) {
    const placed = someInUnitCube(observations, axes, settings.queries, random);
    const length = Math.min(settings.boxes, BOXES_PER_QUERY * placed.length);
    const centres = Array.from({ length }, () => pointInside(random.pick(placed).region, axes.length, random));
    const boxes = centres.map((centre) => boxAround(centre, centres));
    const penalty = boxes.map((a) => Float64Array.from(boxes, (b) => overlap(a, b) / settings.lambda));
    return packMixture(boxes, fitWeights(boxes, placed, penalty));
  },

  open: openMixture,
});
