/** MSCN, trained on its own loss alone. */
import { mscn } from '../features/mscn.js';
import { neuralKind } from '../kind.js';
import { MSCN, PRACTICAL } from '../settings.js';

export const kind = neuralKind({ backbone: mscn, predictsCdf: false }, { ...MSCN, ...PRACTICAL });
