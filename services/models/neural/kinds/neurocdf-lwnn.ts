/** LW-NN as a model of the CDF. */
import { lwnn } from '../features/lwnn.js';
import { neuralKind } from '../kind.js';
import { LWNN, NEUROCDF } from '../settings.js';

export const kind = neuralKind({ backbone: lwnn, predictsCdf: true }, { ...LWNN, ...NEUROCDF });
