/** LW-NN, trained also on the CDF prediction loss and the consistency loss. */
import { lwnn } from '../neural/features/lwnn.js';
import { neuralKind } from '../neural/kind.js';
import { LWNN, SECONCDF } from '../neural/settings.js';

export const kind = neuralKind(
  { backbone: lwnn, predictsCdf: false },
  { ...LWNN, ...SECONCDF, loss: 'rmse', output: 'headroom' },
);
