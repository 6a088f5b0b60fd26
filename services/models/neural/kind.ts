import type { Kind } from '../estimator.js';
import type { Recipe } from './encoder.js';
import { createEstimator } from './estimator.js';
import type { NeuralSettings } from './settings.js';
import { restoreModel } from './state.js';

/** The kind takes exactly the settings that `defaults` names. */
export function neuralKind(recipe: Recipe, defaults: Partial<NeuralSettings>): Kind {
  return {
    defaults,
    singleTable: recipe.backbone.singleTable,
    train: async (context) => (await import('./training/train.js')).trainNetwork(recipe, context),
    load(state, schema) {
      const { encoder, weights } = restoreModel(recipe, state, schema);
      return createEstimator(encoder, weights);
    },
  };
}
