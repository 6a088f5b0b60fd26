/** The settings of the neural kinds. docs/research/neural.md explains each. */
import { UsageError } from '../../support/errors.js';
import type { Settings } from '../estimator.js';

export interface NeuralSettings {
  readonly width: number;
  readonly headLayers: number;
  readonly epochs: number;
  readonly maxSteps: number;
  readonly batch: number;
  readonly rate: number;
  readonly schedule: boolean;
  readonly loss: 'rmse' | 'absolute';
  readonly encoding: 'minmax' | 'quantile' | 'operator';
  readonly output: 'headroom' | 'log' | 'selectivity';
  /** When the quantile encoding gives the bounds on a column of many values a weight for each knot. */
  readonly knots: 'always' | 'withPrior' | 'never';
  readonly init: 'sparse' | 'fanIn';
  readonly subplans: boolean;
  readonly pooling: 'mean' | 'sum';
  readonly scale: 'global' | 'shape';
  readonly prior: boolean;
  readonly sampleRows: number;
  readonly fanoutRows: number;
  readonly sampleBitmaps: boolean;
  readonly plainBitmaps: boolean;
  readonly joinBitmaps: boolean;
  readonly masking: number;
  readonly cdfLoss: boolean;
  readonly consistencyLoss: boolean;
  /** `auto` or a number. */
  readonly omega1: string;
  readonly omega2: string;
  readonly cdfBatch: number;
  readonly cdfError: 'absolute' | 'relative';
  readonly cdfQueries: 'pool' | 'fresh';
  readonly anchors: number;
  readonly consistencyDraws: number;
  readonly nullCorners: boolean;
  readonly spareNegative: boolean;
  readonly corners: number;
  readonly extraCorners: 'keep' | 'sample';
  readonly engine: 'auto' | 'native' | 'tfjs' | 'tfjs-node' | 'tfjs-wasm';
  readonly threads: number;
}

export const LWNN = {
  width: 128,
  headLayers: 0,
  epochs: 40,
  maxSteps: 10_000,
  batch: 128,
  rate: 0.005,
  schedule: true,
  encoding: 'quantile',
  init: 'sparse',
  subplans: true,
  scale: 'shape',
  prior: false,
  sampleRows: 1024,
  engine: 'auto',
  threads: 0,
} as const;

export const MSCN = {
  ...LWNN,
  epochs: 20,
  rate: 0.003,
  pooling: 'sum',
  fanoutRows: 0,
  sampleBitmaps: false,
  plainBitmaps: false,
  joinBitmaps: false,
  masking: 0,
} as const;

/** MSCN as it plans best: it learns a correction to an estimate from samples. */
export const PLANNING_MSCN = {
  ...MSCN,
  headLayers: 1,
  loss: 'absolute',
  output: 'headroom',
  knots: 'withPrior',
  prior: true,
  sampleRows: 4096,
  fanoutRows: 1024,
} as const;

export const NEUROCDF = { epochs: 20, corners: 64 } as const;

export const SECONCDF = {
  cdfLoss: true,
  consistencyLoss: true,
  omega1: 'auto',
  omega2: 'auto',
  cdfBatch: 32,
  cdfError: 'relative',
  cdfQueries: 'pool',
  anchors: 2,
  consistencyDraws: 1,
  nullCorners: true,
  spareNegative: false,
  corners: 4,
  extraCorners: 'keep',
} as const;

/** What stands in for a setting that a kind does not take. */
const UNUSED: NeuralSettings = {
  ...MSCN,
  ...SECONCDF,
  loss: 'rmse',
  output: 'headroom',
  knots: 'always',
  cdfLoss: false,
  consistencyLoss: false,
  cdfError: 'absolute',
};

const CHOICES = {
  loss: ['rmse', 'absolute'],
  encoding: ['minmax', 'quantile', 'operator'],
  output: ['headroom', 'log', 'selectivity'],
  knots: ['always', 'withPrior', 'never'],
  init: ['sparse', 'fanIn'],
  pooling: ['mean', 'sum'],
  scale: ['global', 'shape'],
  cdfError: ['absolute', 'relative'],
  cdfQueries: ['pool', 'fresh'],
  extraCorners: ['keep', 'sample'],
  engine: ['auto', 'native', 'tfjs', 'tfjs-node', 'tfjs-wasm'],
};

/** The least, the most, and the step between them; a step of 0 allows any number. */
const RANGES = {
  width: [64, 1024, 64],
  headLayers: [0, 4, 1],
  epochs: [1, 10_000, 1],
  maxSteps: [1, 10_000_000, 1],
  batch: [1, 4096, 1],
  cdfBatch: [1, 1024, 1],
  anchors: [0, 1024, 1],
  consistencyDraws: [1, 4, 1],
  rate: [1e-6, 1, 0],
  masking: [0, 0.9, 0],
  sampleRows: [32, 32_768, 1],
  fanoutRows: [0, 2048, 1],
  corners: [2, 1024, 1],
  threads: [0, 8, 1],
};

export function neuralSettings(given: Settings): NeuralSettings {
  const settings: Settings = { ...UNUSED, ...given };
  const refuse = (name: string, wanted: string): never => {
    throw new UsageError(`The setting ${name} cannot be "${settings[name]}". Give ${wanted}.`);
  };
  for (const [name, choices] of Object.entries(CHOICES)) {
    if (!choices.includes(settings[name] as string)) refuse(name, choices.join(' or '));
  }
  for (const [name, [least, most, step]] of Object.entries(RANGES)) {
    const value = settings[name] as number;
    if (value >= least && value <= most && (step === 0 || value % step === 0)) continue;
    refuse(name, `${['a number', 'a whole number'][step] ?? `a multiple of ${step}`} from ${least} to ${most}`);
  }
  for (const name of ['omega1', 'omega2']) {
    const weight = settings[name] === '' ? Number.NaN : Number(settings[name]);
    if (settings[name] !== 'auto' && !(weight >= 0 && weight <= 1e6))
      refuse(name, 'auto or a number from 0 to 1000000');
  }
  return settings as unknown as NeuralSettings;
}
