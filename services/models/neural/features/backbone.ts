import type { Random } from '../../../support/random.js';
import type { Batch } from '../network/batch.js';
import type { Sparse } from '../network/sparse.js';
import type { NeuralSettings } from '../settings.js';
import type { Box } from './box.js';
import type { Subplan } from './joins.js';
import { LOG_UNIT } from './range-features.js';
import type { Space } from './space.js';
import { TABLE_FEATURES } from './space.js';

/** A way to lay a sub-plan out as the network's sets. */
export interface Backbone {
  readonly features: readonly number[];
  /** Fills the pools of the batch's open row. Training passes `random`, for masking. */
  pool(batch: Batch, subplan: Subplan, boxes: readonly Box[], random?: Random): void;
}

export interface BackboneMaker {
  readonly singleTable: boolean;
  create(space: Space, settings: NeuralSettings): Backbone;
}

export function addTable(out: Sparse, box: Box, withShares: boolean): void {
  const { slot } = box.sample;
  out.add(slot, 1);
  if (!withShares || box.isUnfiltered) return;
  if (box.others) out.add(slot + 1, 1);
  const logShares = box.logShares();
  out.add(slot + 2, LOG_UNIT * logShares[0]);
  for (let i = 1; i < logShares.length; i++) out.add(slot + TABLE_FEATURES + i - 1, LOG_UNIT * logShares[i]);
}
