/** LW-NN (Dutt et al. 2019): an MLP on each column's low and high bound. */
import { UsageError } from '../../../support/errors.js';
import type { BackboneMaker } from './backbone.js';
import { addTable } from './backbone.js';
import { addRange, featuresPerColumn } from './range-features.js';

export const lwnn: BackboneMaker = {
  singleTable: true,
  create(space, settings) {
    const { encoding, prior } = settings;
    if (encoding === 'operator') throw new UsageError('The encoding operator is for MSCN. Give minmax or quantile.');
    return {
      features: [space.tableFeatures + space.vocabulary.columns.length * featuresPerColumn(encoding)],
      pool(batch, { positions }, boxes) {
        const [{ elements, pool }] = batch.sets;
        const box = boxes[positions[0]];
        addTable(elements, box, prior);
        for (const range of box.ranges) {
          if (range.axis.slot >= 0) addRange(elements, space.tableFeatures, range, settings, false);
        }
        pool.add(elements.endRow(), 1);
      },
    };
  },
};
