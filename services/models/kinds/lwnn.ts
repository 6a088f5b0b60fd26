/** LW-NN, trained on its own loss alone. */
import { lwnn } from '../neural/features/lwnn.js';
import { neuralKind } from '../neural/kind.js';
import { LWNN } from '../neural/settings.js';

export const kind = neuralKind({ backbone: lwnn, predictsCdf: false }, { ...LWNN, loss: 'rmse', output: 'headroom' });
