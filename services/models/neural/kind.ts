import type { Kind } from '../estimator.js';
import type { Method } from './encoder.js';
import { createEstimator } from './estimator.js';
import type { NeuralSettings } from './settings.js';
import { restoreModel } from './state.js';

/** The kind takes exactly the settings that `defaults` names. */
export function neuralKind(method: Method, defaults: Partial<NeuralSettings>): Kind {
  return {
    defaults,
    singleTable: method.backbone.singleTable,
    train: async (context) => (await import('./training/train.js')).trainNetwork(method, context),
    load(state, schema) {
      const { encoder, weights } = restoreModel(method, state, schema);
      return createEstimator(encoder, weights);
    },
  };
}
