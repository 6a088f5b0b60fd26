/** Named groups of settings: the recipes in the code of the paper's authors. docs/research/neural.md lists them. */
import { UsageError } from '../support/errors.js';
import type { Settings } from './estimator.js';

const UNLIMITED = 10_000_000;

const NETWORK = {
  width: 256,
  headLayers: 0,
  init: 'fanIn',
  prior: false,
  scale: 'global',
  subplans: false,
  loss: 'rmse',
  rate: 0.001,
  schedule: false,
  maxSteps: UNLIMITED,
};
const LOSSES = { cdfError: 'absolute', cdfQueries: 'fresh', anchors: 0, corners: 1024, nullCorners: false };
const weighted = (omega: number): Settings => ({ omega1: String(omega), omega2: String(omega) });

const LWNN = { ...NETWORK, encoding: 'minmax', output: 'selectivity', epochs: 60, batch: 200 };
const LWNN_KINDS = {
  lwnn: LWNN,
  'seconcdf-lwnn': { ...LWNN, ...LOSSES, ...weighted(1), cdfBatch: 200, rate: 0.0005 },
};

const MSCN = { ...NETWORK, encoding: 'operator', output: 'log', pooling: 'mean', fanoutRows: 0, sampleRows: 1000 };
const SECONCDF_MSCN = { ...MSCN, ...LOSSES, spareNegative: true };
const ON_JOINS = { sampleBitmaps: true, plainBitmaps: true, epochs: 80 };

/** Their repository has no Robust-MSCN, so that is their MSCN with its join bitmaps and masking. */
function onJoins(mscnBatch: number, seconcdf: Settings): Record<string, Settings> {
  const mscn = { ...MSCN, ...ON_JOINS, batch: mscnBatch };
  return {
    ...LWNN_KINDS,
    mscn,
    'robust-mscn': mscn,
    'seconcdf-mscn': { ...SECONCDF_MSCN, ...ON_JOINS, batch: 100, cdfBatch: 100, ...seconcdf },
  };
}

const PRESETS: Readonly<Record<string, Readonly<Record<string, Settings>>>> = {
  paper: onJoins(400, { ...weighted(1), consistencyDraws: 2 }),
  'paper-census': {
    ...LWNN_KINDS,
    mscn: { ...MSCN, epochs: 60, batch: 200 },
    'seconcdf-mscn': { ...SECONCDF_MSCN, ...weighted(0.5), epochs: 70, batch: 200, cdfBatch: 200 },
  },
  'paper-imdb': onJoins(400, weighted(10)),
};

export const PRESET_NAMES = Object.keys(PRESETS);

export function presetSettings(preset: string, kind: string): Settings {
  if (!Object.hasOwn(PRESETS, preset)) {
    throw new UsageError(`There is no preset "${preset}". Choose from: ${PRESET_NAMES.join(', ')}.`);
  }
  if (Object.hasOwn(PRESETS[preset], kind)) return PRESETS[preset][kind];
  const kinds = Object.keys(PRESETS[preset]).join(', ');
  throw new UsageError(`The preset ${preset} has no settings for the kind ${kind}. Choose --kind from: ${kinds}.`);
}
