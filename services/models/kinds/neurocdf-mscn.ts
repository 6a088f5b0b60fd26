/** MSCN as a model of the CDF. */
import { mscn } from '../neural/features/mscn.js';
import { neuralKind } from '../neural/kind.js';
import { MSCN, NEUROCDF } from '../neural/settings.js';

export const kind = neuralKind({ backbone: mscn, predictsCdf: true }, { ...MSCN, ...NEUROCDF });
