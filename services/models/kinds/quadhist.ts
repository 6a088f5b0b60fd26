/**
 * QuadHist (Hu et al., 2022): a histogram that halves a bucket while some training query puts much mass in it.
 * A quadtree's split makes 2^D buckets, too many for a wide table, so one side is halved at a time.
 */
import type { Box } from '../measures/boxes.js';
import { openMixture, packMixture, shareInside, someInUnitCube } from '../measures/boxes.js';
import { fitWeights } from '../measures/least-squares.js';
import { perTableKind } from '../measures/per-table.js';
import type { Region } from '../measures/region.js';

const NARROWEST = 2 ** -20;

interface Claim {
  readonly region: Region;
  /** The query's selectivity over its volume. */
  readonly density: number;
}

interface Bucket {
  readonly box: Box;
  readonly volume: number;
  /** The queries that cover part of the bucket but not all: halving it tells nothing about the others. */
  readonly claims: readonly Claim[];
  /** The most mass that one of them, spread evenly, puts here; and the widest side that it cuts. */
  readonly mass: number;
  readonly axis: number;
}

function bucketOf(box: Box, volume: number, candidates: readonly Claim[]): Bucket {
  const width = (axis: number): number => box[2 * axis + 1] - box[2 * axis];
  const claims: Claim[] = [];
  let [mass, strongest]: [number, Region] = [0, []];
  for (const claim of candidates) {
    const share = shareInside(claim.region, box);
    if (share === 0 || share > 1 - 1e-9) continue;
    claims.push(claim);
    if (share * volume * claim.density > mass) [mass, strongest] = [share * volume * claim.density, claim.region];
  }
  const cut = strongest.filter((side) => shareInside([side], box) < 1 && width(side.axis) > NARROWEST);
  const axis = cut.sort((a, b) => width(b.axis) - width(a.axis))[0]?.axis;
  return { box, volume, claims, mass: axis === undefined ? 0 : mass, axis };
}

export const kind = perTableKind({
  settings: { buckets: [4000, 1, 20_000], queries: [4000, 1, 20_000] },

  fit({ axes, observations, settings, random }) {
    const placed = someInUnitCube(observations, axes, settings.queries, random);
    const cube = Float32Array.from({ length: 2 * axes.length }, (_, i) => i % 2);
    const claims = placed
      .filter(({ region }) => shareInside(region, cube) > 0)
      .map(({ region, selectivity }) => ({
        region,
        density: selectivity / shareInside(region, cube),
      }));
    const buckets = [bucketOf(cube, 1, claims)];
    while (buckets.length < settings.buckets) {
      const parent = buckets.reduce((heaviest, each) => (each.mass > heaviest.mass ? each : heaviest));
      if (parent.mass === 0) break;
      const [low, high] = [2 * parent.axis, 2 * parent.axis + 1];
      const middle = (parent.box[low] + parent.box[high]) / 2;
      const halves = [high, low].map((at) => bucketOf(parent.box.with(at, middle), parent.volume / 2, parent.claims));
      buckets.splice(buckets.indexOf(parent), 1, ...halves);
    }
    const boxes = buckets.map(({ box }) => box);
    return packMixture(boxes, fitWeights(boxes, placed));
  },

  open: openMixture,
});
