/** MSCN with join bitmaps and query masking (Negi et al. 2023). */
import { mscn } from '../features/mscn.js';
import { neuralKind } from '../kind.js';
import { MSCN, PRACTICAL } from '../settings.js';

export const kind = neuralKind(
  { backbone: mscn, predictsCdf: false },
  { ...MSCN, ...PRACTICAL, joinBitmaps: true, masking: 0.2 },
);
