/** NeuroCDF with a CDF that is valid by construction, so that it can be trained on log error. */
import { isQuantity } from '../../query/values.js';
import { binCount, binEdges, binsBelow, cumulate, massIn } from '../measures/monotone.js';
import { boundsOn, perTableKind } from '../measures/per-table.js';
import { rescaled } from '../measures/region.js';

export const kind = perTableKind({
  settings: {
    components: [128, 1, 1024],
    bins: [128, 2, 1024],
    epochs: [30, 1, 10_000],
    rate: [0.06, 0.000_01, 1],
    interpolate: [1, 0, 1],
  },

  async fit({ axes, observations, rows, settings, random }) {
    const { MonotoneNetwork } = await import('../measures/monotone-network.js');
    const { fitMonotone } = await import('../measures/monotone-fit.js');
    const { shapeUnseenRuns } = await import('../measures/monotone-gaps.js');
    const edges = axes.map((axis, index) => binEdges(axis, boundsOn(index, observations), settings.bins));
    const bins = axes.map((axis, index) => binCount(axis, edges[index]));
    const network = new MonotoneNetwork(settings.components, bins);
    const binned = observations.map(({ region, selectivity }) => ({
      region: rescaled(region, (axis, cut) => binsBelow(axes[axis], edges[axis], cut)),
      selectivity,
    }));
    fitMonotone(network, binned, rows, settings, random);
    const [weights, ...masses] = network.masses();
    for (const [index, axis] of axes.entries()) {
      if (!settings.interpolate || !isQuantity(axis.column)) continue;
      const length = Math.floor(binsBelow(axis, edges[index], axis.valuesTop));
      const widths = Array.from({ length }, (_, bin) => edges[index][bin + 1] - edges[index][bin] || 1);
      shapeUnseenRuns(masses[index], weights, widths, boundsOn(index, binned));
    }
    return [...edges, ...[weights, ...masses].map((each) => Float32Array.from(each))];
  },

  open(parameters, axes) {
    const edges = parameters.slice(0, axes.length);
    const [weights, ...masses] = parameters.slice(axes.length);
    const cdfs = masses.map((each) => cumulate(each, new Float64Array(each.length + weights.length)));
    const [product, factor] = [new Float64Array(weights.length), new Float64Array(weights.length)];
    return (region) => {
      product.set(weights);
      for (const { axis, ranges } of rescaled(region, (at, cut) => binsBelow(axes[at], edges[at], cut))) {
        massIn(cdfs[axis], ranges, factor);
        // Rounding alone could take a difference of equal sums below zero.
        for (let k = 0; k < product.length; k++) product[k] *= Math.max(0, factor[k]);
      }
      return product.reduce((sum, each) => sum + each, 0);
    };
  },
});
