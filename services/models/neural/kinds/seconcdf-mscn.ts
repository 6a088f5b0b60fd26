/** MSCN, trained also on the CDF prediction loss and the consistency loss. */
import { mscn } from '../features/mscn.js';
import { neuralKind } from '../kind.js';
import { MSCN, PRACTICAL, SECONCDF } from '../settings.js';

export const kind = neuralKind(
  { backbone: mscn, predictsCdf: false },
  { ...MSCN, ...SECONCDF, ...PRACTICAL, cdfError: 'relative' },
);
