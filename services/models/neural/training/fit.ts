/** The training loop. */
import { setImmediate as yieldToEvents } from 'node:timers/promises';
import { RowcastError } from '../../../support/errors.js';
import { formatFigure } from '../../../support/figures.js';
import { Random } from '../../../support/random.js';
import type { Encoder } from '../encoder.js';
import { initialWeights, layoutOf } from '../network/layout.js';
import type { Omegas, TrainingSet } from './batches.js';
import { BatchMaker } from './batches.js';
import type { Engine } from './engine.js';

const WARM_UP_SHARE = 0.03;
const RAMP_SHARE = 0.25;
const PROGRESS_MS = 5000;
const YIELD_MS = 100;

function rateAt({ rate, schedule }: Encoder['settings'], step: number, steps: number): number {
  const share = schedule ? Math.min(step / (WARM_UP_SHARE * steps), 1 - (step - 1) / steps) : 1;
  return (rate * share * Math.sqrt(1 - 0.999 ** step)) / (1 - 0.9 ** step);
}

/** A constant output nearly satisfies the consistency loss, so the CDF losses gain their weight gradually. */
function cdfRampAt({ settings, method }: Encoder, step: number, steps: number): number {
  return settings.schedule && !method.predictsCdf ? Math.min(1, step / (RAMP_SHARE * steps)) ** 2 : 1;
}

/** Zeroes the weights of input features that training never used, which are still random. */
function zeroUnusedFeatures({ architecture }: Encoder, weights: Float32Array, initial: Float32Array): void {
  for (const { first } of layoutOf(architecture).sets) {
    for (let at = first.at * architecture.width, row = 0; row < first.inputs; row++, at += architecture.width) {
      const feature = weights.subarray(at, at + architecture.width);
      if (feature.every((weight, i) => weight === initial[at + i])) feature.fill(0);
    }
  }
}

export interface TrainingRun {
  readonly engine: Engine;
  readonly trainingSet: TrainingSet;
  readonly omegas: Omegas;
  readonly steps: number;
  readonly seed: number;
  /** Trained weights to go on from, in place of random ones. */
  readonly start?: Float32Array;
  progress(message: string): void;
}

export async function fitWeights(
  encoder: Encoder,
  { engine, trainingSet, omegas, steps, seed, start, progress }: TrainingRun,
): Promise<Float32Array> {
  const initial =
    start ?? initialWeights(encoder.architecture, new Random(seed, 'neural weights'), encoder.settings.init);
  const learner = await engine.createLearner(encoder.architecture, initial);
  const batches = new BatchMaker(encoder, trainingSet, omegas, new Random(seed, 'neural batches'));
  let [reported, yielded] = [Date.now(), Date.now()];
  for (let step = 1; step <= steps; step++) {
    // The next batch is encoded while the native step of the last one runs.
    learner.step(batches.next(cdfRampAt(encoder, step, steps)), rateAt(encoder.settings, step, steps));
    if (Date.now() - yielded < YIELD_MS) continue;
    await yieldToEvents();
    yielded = Date.now();
    if (yielded - reported < PROGRESS_MS) continue;
    reported = yielded;
    progress(`Step ${step} of ${steps}, loss ${formatFigure(learner.loss())}`);
  }
  const weights = learner.weights();
  if (!weights.every(Number.isFinite)) throw new RowcastError('Training diverged. Lower the setting rate.');
  if (!start) zeroUnusedFeatures(encoder, weights, initial);
  return weights;
}
