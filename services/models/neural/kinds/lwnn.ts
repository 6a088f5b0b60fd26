/** LW-NN, trained on its own loss alone. */
import { lwnn } from '../features/lwnn.js';
import { neuralKind } from '../kind.js';
import { DIRECT, LWNN } from '../settings.js';

export const kind = neuralKind({ backbone: lwnn, predictsCdf: false }, { ...LWNN, ...DIRECT });
