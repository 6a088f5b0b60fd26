/** MSCN with join bitmaps and query masking (Negi et al. 2023). */
import { mscn } from '../neural/features/mscn.js';
import { neuralKind } from '../neural/kind.js';
import { PLANNING_MSCN } from '../neural/settings.js';

export const kind = neuralKind(
  { backbone: mscn, predictsCdf: false },
  { ...PLANNING_MSCN, joinBitmaps: true, masking: 0.2 },
);
