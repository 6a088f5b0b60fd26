/** Chooses SeConCDF's ω by short runs, scored on the shifted validation queries. */
import { formatFigure, qError } from '../../../support/figures.js';
import type { Encoder } from '../encoder.js';
import { Inference } from '../inference.js';
import { createPredictor } from '../network/predictor.js';
import type { Omegas } from './batches.js';
import type { EncodedExample } from './examples.js';
import type { TrainingRun } from './fit.js';
import { fitWeights } from './fit.js';

const CANDIDATES = [0.1, 1, 10, 100];
const TRIAL_SHARE = 0.15;

/** The geometric mean of the q-errors. */
function scoreOf(encoder: Encoder, weights: Float32Array, examples: readonly EncodedExample[]): number {
  const answers = new Inference(encoder, createPredictor(encoder.architecture, weights)).answer(examples);
  return Math.exp(examples.reduce((sum, { rows }, i) => sum + Math.log(qError(answers[i], rows)), 0) / examples.length);
}

/** The ω that are `auto` share one value. Larger ones are tried for as long as they do better. */
export async function chooseOmegas(
  encoder: Encoder,
  run: Omit<TrainingRun, 'omegas'>,
  validation: readonly EncodedExample[],
): Promise<Omegas> {
  const { cdfLoss, consistencyLoss, omega1, omega2 } = encoder.settings;
  const given = [cdfLoss ? omega1 : '0', consistencyLoss ? omega2 : '0'];
  const filled = (auto: number): Omegas =>
    given.map((text) => (text === 'auto' ? auto : Number(text))) as [number, number];
  if (!given.includes('auto') || validation.length === 0) return filled(1);
  let best = { omegas: filled(1), score: Infinity };
  for (const candidate of CANDIDATES) {
    const omegas = filled(candidate);
    const weights = await fitWeights(encoder, { ...run, omegas, steps: Math.ceil(run.steps * TRIAL_SHARE) });
    const score = scoreOf(encoder, weights, validation);
    run.progress(`With ω = ${candidate}, the mean q-error on shifted validation queries is ${formatFigure(score)}`);
    if (score >= best.score) break;
    best = { omegas, score };
  }
  return best.omegas;
}
