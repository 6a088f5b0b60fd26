/** MSCN, trained on its own loss alone. */
import { mscn } from '../neural/features/mscn.js';
import { neuralKind } from '../neural/kind.js';
import { MSCN, PRACTICAL } from '../neural/settings.js';

export const kind = neuralKind({ backbone: mscn, predictsCdf: false }, { ...MSCN, ...PRACTICAL });
