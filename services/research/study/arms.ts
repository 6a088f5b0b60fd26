/** The models that the study compares. docs/research/study.md gives the reasons for their settings. */
import type { Settings } from '../../models/estimator.js';
import type { KindChoice } from '../accuracy/evaluate.js';

/** Ends the name of a model with the paper's own encoding and losses. */
export const AS_PUBLISHED = ', as published';

const MIN_MAX = { encoding: 'minmax' };
/** The default MSCN corrects an estimate from samples, and so hardly feels a shift. */
const MSCN = { prior: false };
const SHORT = { maxSteps: 3000 };
const JOIN_MSCN = { ...MSCN, ...SHORT, sampleBitmaps: true };
const PUBLISHED_LWNN = { ...MIN_MAX, loss: 'rmse' };
const PUBLISHED_MSCN = { ...PUBLISHED_LWNN, pooling: 'mean', headLayers: 0 };
const PUBLISHED_LOSSES = { cdfError: 'absolute', spareNegative: true, corners: 16, extraCorners: 'sample' };

const arm = (kind: string, settings: Settings = {}, variant = ''): KindChoice => ({
  name: kind + variant,
  kind,
  settings,
});

function withSeconcdf(backbone: string, settings: Settings, published: Settings): KindChoice[] {
  return [
    arm(backbone, settings),
    arm(`seconcdf-${backbone}`, settings),
    arm(backbone, { ...settings, ...published }, AS_PUBLISHED),
    arm(`seconcdf-${backbone}`, { ...settings, ...published, ...PUBLISHED_LOSSES }, AS_PUBLISHED),
  ];
}

function ablations(settings: Settings): KindChoice[] {
  return [
    arm('seconcdf-mscn', { ...settings, cdfLoss: false }, ', no CDF loss'),
    arm('seconcdf-mscn', { ...settings, consistencyLoss: false }, ', no consistency loss'),
  ];
}

export const ARMS: Readonly<Record<'gaussian' | 'one table' | 'joins', readonly KindChoice[]>> = {
  gaussian: [
    arm('lwnn', MIN_MAX),
    arm('neurocdf-lwnn', MIN_MAX),
    arm('mscn', { ...MSCN, ...MIN_MAX }),
    arm('neurocdf-mscn', MIN_MAX),
    arm('neurocdf-monotone'),
  ],
  'one table': [
    ...withSeconcdf('lwnn', {}, PUBLISHED_LWNN),
    ...withSeconcdf('mscn', MSCN, PUBLISHED_MSCN),
    ...ablations(MSCN),
    ...[
      'neurocdf-lwnn',
      'neurocdf-mscn',
      'neurocdf-monotone',
      'ptshist',
      'quadhist',
      'quicksel',
      'leo',
      'sampling',
    ].map((kind) => arm(kind)),
  ],
  joins: [
    ...withSeconcdf('mscn', JOIN_MSCN, PUBLISHED_MSCN),
    ...ablations(JOIN_MSCN),
    arm('robust-mscn', JOIN_MSCN),
    arm('seconcdf-mscn', SHORT, ', with its sample prior'),
    arm('sampling'),
    arm('synopsis'),
  ],
};
