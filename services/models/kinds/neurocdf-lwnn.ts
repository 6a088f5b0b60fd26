/** LW-NN as a model of the CDF. */
import { lwnn } from '../neural/features/lwnn.js';
import { neuralKind } from '../neural/kind.js';
import { LWNN, NEUROCDF } from '../neural/settings.js';

export const kind = neuralKind({ backbone: lwnn, predictsCdf: true }, { ...LWNN, ...NEUROCDF });
