/** The models that the study compares. docs/research/study.md gives the reasons for their settings. */
import type { Settings } from '../../models/estimator.js';
import type { KindChoice } from '../accuracy/evaluate.js';

/** Ends the name of a model that is trained as the paper's authors train it. */
export const AUTHORS_RECIPE = ", authors' recipe";
/** Ends the name of a model without Rowcast's encoding and relative errors. It is not the authors' recipe. */
export const PLAIN = ', min-max and absolute errors';

export type Subject = 'gaussian' | 'one table' | 'joins';

const MIN_MAX = { encoding: 'minmax' };
/** The default MSCN corrects an estimate from samples, and so hardly feels a shift. */
const MSCN = { prior: false };
const SHORT = { maxSteps: 3000 };
const JOIN_MSCN = { ...MSCN, ...SHORT, sampleBitmaps: true };
const PLAIN_LWNN = { ...MIN_MAX, loss: 'rmse' };
const PLAIN_MSCN = { ...PLAIN_LWNN, pooling: 'mean', headLayers: 0 };
const PLAIN_LOSSES = { cdfError: 'absolute', anchors: 0, spareNegative: true, corners: 16, extraCorners: 'sample' };

const arm = (kind: string, settings: Settings = {}, variant = ''): KindChoice => ({
  name: kind + variant,
  kind,
  settings,
});

function withSeconcdf(backbone: string, settings: Settings, plain: Settings): KindChoice[] {
  return [
    arm(backbone, settings),
    arm(`seconcdf-${backbone}`, settings),
    arm(backbone, { ...settings, ...plain }, PLAIN),
    arm(`seconcdf-${backbone}`, { ...settings, ...plain, ...PLAIN_LOSSES }, PLAIN),
  ];
}

function ablations(settings: Settings): KindChoice[] {
  return [
    arm('seconcdf-mscn', { ...settings, cdfLoss: false }, ', no CDF loss'),
    arm('seconcdf-mscn', { ...settings, consistencyLoss: false }, ', no consistency loss'),
  ];
}

export const ARMS: Readonly<Record<Subject, readonly KindChoice[]>> = {
  gaussian: [
    arm('lwnn', MIN_MAX),
    arm('neurocdf-lwnn', MIN_MAX),
    arm('mscn', { ...MSCN, ...MIN_MAX }),
    arm('neurocdf-mscn', MIN_MAX),
    arm('neurocdf-monotone'),
  ],
  'one table': [
    ...withSeconcdf('lwnn', {}, PLAIN_LWNN),
    ...withSeconcdf('mscn', MSCN, PLAIN_MSCN),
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
    ...withSeconcdf('mscn', JOIN_MSCN, PLAIN_MSCN),
    ...ablations(JOIN_MSCN),
    arm('robust-mscn', JOIN_MSCN),
    arm('seconcdf-mscn', SHORT, ', with its sample prior'),
    arm('sampling'),
    arm('synopsis'),
  ],
};

const byAuthors = (preset: string, ...kinds: string[]): KindChoice[] =>
  kinds.map((kind) => arm(kind, { preset }, AUTHORS_RECIPE));

/** For `--preset paper`: the authors' recipe beside ours. Their Gaussian experiment has no preset. */
export const PAPER_ARMS: typeof ARMS = {
  gaussian: ARMS.gaussian,
  'one table': [
    ...byAuthors('paper-census', 'lwnn', 'seconcdf-lwnn', 'mscn', 'seconcdf-mscn'),
    arm('lwnn'),
    arm('seconcdf-lwnn'),
    arm('mscn', MSCN),
    arm('seconcdf-mscn', MSCN),
    arm('sampling'),
  ],
  joins: [
    ...byAuthors('paper', 'mscn', 'robust-mscn', 'seconcdf-mscn'),
    ...['mscn', 'robust-mscn', 'seconcdf-mscn'].map((kind) => arm(kind, { ...JOIN_MSCN, maxSteps: 1200 })),
    arm('sampling'),
    arm('synopsis'),
  ],
};
