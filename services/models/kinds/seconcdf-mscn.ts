/** MSCN, trained also on the CDF prediction loss and the consistency loss. */
import { mscn } from '../neural/features/mscn.js';
import { neuralKind } from '../neural/kind.js';
import { MSCN, PRACTICAL, SECONCDF } from '../neural/settings.js';

export const kind = neuralKind(
  { backbone: mscn, predictsCdf: false },
  { ...MSCN, ...SECONCDF, ...PRACTICAL, cdfError: 'relative' },
);
