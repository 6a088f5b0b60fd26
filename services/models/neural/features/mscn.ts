/** MSCN (Kipf et al. 2019): a set of tables, a set of filters and a set of joins. */
import type { Sparse } from '../network/sparse.js';
import type { BackboneMaker } from './backbone.js';
import { addTable } from './backbone.js';
import { addJoinBitmap, addSampleBitmap, SAMPLE_BITMAP_FEATURES } from './bitmaps.js';
import { addRange, featuresPerColumn } from './range-features.js';
import type { InputElement } from './ranges.js';
import { JOIN_KEYS } from './sample.js';

/** Ends the element that `elements` was being given, and caches its index in `item`. */
function close(item: InputElement, elements: Sparse, batchId: number): void {
  item.element = elements.endRow();
  item.batchId = batchId;
}

function average(pool: Sparse): void {
  const start = pool.starts[pool.rows];
  pool.values.fill(1 / (pool.entries - start), start, pool.entries);
}

export const mscn: BackboneMaker = {
  singleTable: false,
  create: (space, { encoding, pooling, prior, sampleBitmaps, joinBitmaps, masking }) => ({
    features: [
      space.tableFeatures + (sampleBitmaps ? SAMPLE_BITMAP_FEATURES : 0),
      space.vocabulary.columns.length * featuresPerColumn(encoding),
      space.joinFeatures + (joinBitmaps ? JOIN_KEYS : 0),
    ],
    pool({ sets, batchId }, subplan, boxes, random) {
      const [tables, filters, joins] = sets;
      const masker = masking > 0 ? random : undefined;
      for (const at of subplan.positions) {
        const box = boxes[at];
        if (box.batchId !== batchId) {
          addTable(tables.elements, box, prior);
          if (sampleBitmaps) addSampleBitmap(tables.elements, space.tableFeatures, box);
          close(box, tables.elements, batchId);
        }
        tables.pool.add(box.element, 1);
        for (const range of box.ranges) {
          // A masked filter still shows in the samples, on which the network then learns to rely.
          if (range.axis.slot < 0 || (masker && masker.next() < masking)) continue;
          if (range.batchId !== batchId) {
            addRange(filters.elements, 0, range, encoding, true);
            close(range, filters.elements, batchId);
          }
          filters.pool.add(range.element, 1);
        }
      }
      for (let at = 0; at < subplan.classes.length; at++) {
        const shared = subplan.classes[at];
        if (!shared) continue;
        if (joinBitmaps || shared.batchId !== batchId) {
          for (const feature of shared.features) joins.elements.add(feature, 1);
          if (joinBitmaps) addJoinBitmap(joins.elements, space.joinFeatures, subplan, at, boxes);
          close(shared, joins.elements, batchId);
        }
        joins.pool.add(shared.element, 1);
      }
      if (pooling === 'mean') for (const { pool } of sets) average(pool);
    },
  }),
};
