/** PtsHist (Hu et al., 2022): weighted points, drawn from inside the training queries by their selectivity. */
import { openMixture, packMixture, pointInside, someInUnitCube } from '../measures/boxes.js';
import { fitWeights } from '../measures/least-squares.js';
import { perTableKind } from '../measures/per-table.js';

/** The rest of the points lie anywhere, for the space that no query covers. */
const SHARE_INSIDE_QUERIES = 0.9;

export const kind = perTableKind({
  settings: { points: [4000, 1, 20_000], queries: [4000, 1, 20_000] },

  fit({ axes, observations, settings, random }) {
    const placed = someInUnitCube(observations, axes, settings.queries, random);
    const total = placed.reduce((sum, { selectivity }) => sum + selectivity, 0);
    const points: Float32Array[] = [];
    let due = 0;
    for (const { region, selectivity } of placed) {
      due += (SHARE_INSIDE_QUERIES * settings.points * selectivity) / total;
      while (points.length + 1 <= due) points.push(pointInside(region, axes.length, random));
    }
    while (points.length < settings.points) points.push(pointInside([], axes.length, random));
    return packMixture(points, fitWeights(points, placed));
  },

  open: openMixture,
});
