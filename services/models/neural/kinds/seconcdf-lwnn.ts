/** LW-NN, trained also on the CDF prediction loss and the consistency loss. */
import { lwnn } from '../features/lwnn.js';
import { neuralKind } from '../kind.js';
import { LWNN, SECONCDF } from '../settings.js';

export const kind = neuralKind({ backbone: lwnn, predictsCdf: false }, { ...LWNN, ...SECONCDF });
