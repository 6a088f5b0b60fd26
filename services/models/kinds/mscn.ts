/** MSCN, trained on its own loss alone. */
import { mscn } from '../neural/features/mscn.js';
import { neuralKind } from '../neural/kind.js';
import { PLANNING_MSCN } from '../neural/settings.js';

export const kind = neuralKind({ backbone: mscn, predictsCdf: false }, PLANNING_MSCN);
