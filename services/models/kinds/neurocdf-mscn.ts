/** MSCN as a model of the CDF. As in the paper, it sees no sampled rows. */
import { mscn } from '../neural/features/mscn.js';
import { neuralKind } from '../neural/kind.js';
import { MSCN, NEUROCDF } from '../neural/settings.js';

export const kind = neuralKind({ backbone: mscn, predictsCdf: true }, { ...MSCN, ...NEUROCDF, sampleBitmaps: false });
