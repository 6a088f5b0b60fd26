/** Turns sub-plans into rows of a batch, and the network's outputs into selectivities. */
import type { Random } from '../../support/random.js';
import type { Backbone, BackboneMaker } from './features/backbone.js';
import type { Box } from './features/box.js';
import type { Subplan } from './features/joins.js';
import type { Space } from './features/space.js';
import type { Batch } from './network/batch.js';
import type { Architecture } from './network/layout.js';
import type { NeuralSettings } from './settings.js';

/** What makes a neural kind, besides its settings. */
export interface Method {
  readonly backbone: BackboneMaker;
  /** Whether the network predicts the CDF, so that an answer is a sum over corners. */
  readonly predictsCdf: boolean;
}

/** Selectivities near 1 are common. Without room above them, the sigmoid saturates and training stops. */
const HEADROOM = 1.2;

export class Encoder {
  readonly architecture: Architecture;
  private readonly backbone: Backbone;

  constructor(
    readonly method: Method,
    readonly space: Space,
    readonly settings: NeuralSettings,
  ) {
    this.backbone = method.backbone.create(space, settings);
    this.architecture = {
      width: settings.width,
      headLayers: settings.headLayers,
      features: this.backbone.features,
      hasSigmoid: !settings.prior,
      hasExponential: settings.prior || (!method.predictsCdf && settings.output !== 'selectivity'),
    };
  }

  /** The rows that a selectivity of 1 stands for. */
  scaleOf(subplan: Subplan): number {
    return Math.max(2, this.settings.scale === 'shape' ? subplan.size : this.space.largestSize);
  }

  /** False when the network has no features for one of the tables. */
  covers({ positions }: Subplan, boxes: readonly Box[]): boolean {
    return positions.every((at) => boxes[at].sample.slot >= 0);
  }

  /** The samples' estimate of the log selectivity: tables are independent, each weighted by its fan-outs. */
  logPrior(subplan: Subplan, boxes: readonly Box[]): number {
    const { positions, joins, size } = subplan;
    let total = Math.log(size);
    for (const own of positions) {
      if (boxes[own].isUnfiltered) continue;
      const logShares = boxes[own].logShares();
      // Joins tend to multiply the same rows, so only the largest fan-out gain counts. Fan-out losses add up.
      let largestGain = 0;
      let sumOfLosses = 0;
      for (const other of positions) {
        const fanout = joins.fanoutToward[own][other];
        if (fanout < 0) continue;
        largestGain = Math.max(largestGain, logShares[1 + fanout]);
        sumOfLosses += Math.min(0, logShares[1 + fanout]);
      }
      total += logShares[0] + largestGain + sumOfLosses;
    }
    return Math.max(total, 0) - Math.log(this.scaleOf(subplan));
  }

  addRow(batch: Batch, subplan: Subplan, boxes: readonly Box[], random?: Random): number {
    this.backbone.pool(batch, subplan, boxes, random);
    if (this.settings.prior) return batch.endRow(this.logPrior(subplan, boxes), 1);
    if (!this.architecture.hasExponential) return batch.endRow(0, 1);
    // The paper's output: a sigmoid over log counts, from one row up.
    const span = Math.log(this.scaleOf(subplan));
    return batch.endRow(-span, (this.settings.output === 'headroom' ? HEADROOM : 1) * span);
  }
}
