/** MSCN (Kipf et al. 2019): a set of tables, a set of filters and a set of joins. */
import type { Random } from '../../../support/random.js';
import type { Batch } from '../network/batch.js';
import type { Sparse } from '../network/sparse.js';
import type { NeuralSettings } from '../settings.js';
import type { Backbone, BackboneMaker } from './backbone.js';
import { addTable } from './backbone.js';
import { addJoinBitmap, addPlainBitmap, addSampleBitmap, BITMAP_ROWS, SAMPLE_BITMAP_FEATURES } from './bitmaps.js';
import type { Box } from './box.js';
import type { Subplan } from './joins.js';
import { addComparison, comparisonsOf, keyOf, operatorFeatures } from './operator-features.js';
import { addRange, featuresPerColumn } from './range-features.js';
import type { InputElement, Range } from './ranges.js';
import { JOIN_KEYS } from './sample.js';
import type { Space } from './space.js';

const NO_FILTER = -1;

function cache(item: InputElement, element: number, batchId: number): void {
  item.element = element;
  item.batchId = batchId;
}

function average(pool: Sparse): void {
  const start = pool.starts[pool.rows];
  pool.values.fill(1 / (pool.entries - start), start, pool.entries);
}

/** The elements that a batch already has, by their content. Corners repeat the same few many times. */
class KnownElements {
  private readonly indexes = new Map<number | string, number>();
  private batchId = 0;

  /** The element's index. `add` gives `elements` its features, if it is new. */
  indexOf(key: number | string, elements: Sparse, batchId: number, add: () => void): number {
    if (batchId !== this.batchId) this.indexes.clear();
    this.batchId = batchId;
    let index = this.indexes.get(key);
    if (index === undefined) {
      add();
      index = elements.endRow();
      this.indexes.set(key, index);
    }
    return index;
  }
}

class Mscn implements Backbone {
  readonly features: readonly number[];
  private readonly columns: number;
  private readonly tables = new KnownElements();
  private readonly comparisons = new KnownElements();

  constructor(
    private readonly space: Space,
    private readonly settings: NeuralSettings,
  ) {
    const { encoding, sampleBitmaps, plainBitmaps, joinBitmaps } = settings;
    const bitmapFeatures = plainBitmaps ? BITMAP_ROWS : SAMPLE_BITMAP_FEATURES;
    this.columns = space.vocabulary.columns.length;
    this.features = [
      space.tableFeatures + (sampleBitmaps ? bitmapFeatures : 0),
      encoding === 'operator' ? operatorFeatures(this.columns) : this.columns * featuresPerColumn(encoding),
      space.joinFeatures + (joinBitmaps ? JOIN_KEYS : 0),
    ];
  }

  pool(batch: Batch, subplan: Subplan, boxes: readonly Box[], random?: Random): void {
    const { masking, encoding, pooling } = this.settings;
    const masker = masking > 0 ? random : undefined;
    const filters = batch.sets[1];
    const entriesBefore = filters.pool.entries;
    for (const at of subplan.positions) {
      this.poolTable(batch, boxes[at]);
      for (const range of boxes[at].ranges) {
        // A masked filter still shows in the samples, on which the network then learns to rely.
        if (range.axis.slot >= 0 && !(masker && masker.next() < masking)) this.poolRange(batch, range);
      }
    }
    if (encoding === 'operator' && filters.pool.entries === entriesBefore) {
      // MSCN gives a query without filters one element of zeros.
      filters.pool.add(
        this.comparisons.indexOf(NO_FILTER, filters.elements, batch.batchId, () => {}),
        1,
      );
    }
    this.poolJoins(batch, subplan, boxes);
    if (pooling === 'mean') for (const { pool } of batch.sets) average(pool);
  }

  private poolTable({ sets: [{ elements, pool }], batchId }: Batch, box: Box): void {
    if (box.batchId !== batchId) {
      const { prior, sampleBitmaps } = this.settings;
      const { slot } = box.sample;
      if (prior || (sampleBitmaps && box.others)) {
        this.addTable(elements, box);
        cache(box, elements.endRow(), batchId);
      } else {
        const ranges = sampleBitmaps && box.ranges.map(({ axis, low, high }) => `${axis.column.number} ${low} ${high}`);
        const key = ranges ? `${slot},${ranges.sort()}` : slot;
        cache(
          box,
          this.tables.indexOf(key, elements, batchId, () => this.addTable(elements, box)),
          batchId,
        );
      }
    }
    pool.add(box.element, 1);
  }

  private addTable(elements: Sparse, box: Box): void {
    const { prior, sampleBitmaps, plainBitmaps } = this.settings;
    addTable(elements, box, prior);
    if (sampleBitmaps) (plainBitmaps ? addPlainBitmap : addSampleBitmap)(elements, this.space.tableFeatures, box);
  }

  private poolRange({ sets: [, { elements, pool }], batchId }: Batch, range: Range): void {
    const { encoding } = this.settings;
    if (range.batchId === batchId) pool.add(range.element, 1);
    else if (encoding === 'operator') {
      const comparisons = comparisonsOf(range);
      for (const each of comparisons) {
        const index = this.comparisons.indexOf(keyOf(each), elements, batchId, () =>
          addComparison(elements, this.columns, each),
        );
        if (comparisons.length === 1) cache(range, index, batchId);
        pool.add(index, 1);
      }
    } else {
      addRange(elements, 0, range, this.settings, true);
      cache(range, elements.endRow(), batchId);
      pool.add(range.element, 1);
    }
  }

  private poolJoins({ sets: [, , { elements, pool }], batchId }: Batch, subplan: Subplan, boxes: readonly Box[]): void {
    const { joinBitmaps } = this.settings;
    for (let at = 0; at < subplan.classes.length; at++) {
      const joined = subplan.classes[at];
      if (!joined) continue;
      if (joinBitmaps || joined.batchId !== batchId) {
        for (const feature of joined.features) elements.add(feature, 1);
        if (joinBitmaps) addJoinBitmap(elements, this.space.joinFeatures, subplan, at, boxes);
        cache(joined, elements.endRow(), batchId);
      }
      pool.add(joined.element, 1);
    }
  }
}

export const mscn: BackboneMaker = { singleTable: false, create: (space, settings) => new Mscn(space, settings) };
