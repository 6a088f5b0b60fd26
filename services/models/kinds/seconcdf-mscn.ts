/** MSCN, trained also on the CDF prediction loss and the consistency loss. */
import { mscn } from '../neural/features/mscn.js';
import { neuralKind } from '../neural/kind.js';
import { PLANNING_MSCN, SECONCDF } from '../neural/settings.js';

export const kind = neuralKind({ backbone: mscn, predictsCdf: false }, { ...PLANNING_MSCN, ...SECONCDF });
