import type { Random } from '../../support/random.js';
import type { MonotoneNetwork } from './monotone-network.js';
import type { Observation } from './per-table.js';

const BATCH = 128;
/** A few hundred queries still need this many steps to leave the random start. */
const FEWEST_STEPS = 400;
const [MOMENTUM, SQUARES_MOMENTUM] = [0.9, 0.99];

export interface Schedule {
  readonly epochs: number;
  readonly rate: number;
}

/** Adam, with a rate that falls to zero. */
export function fitMonotone(
  network: MonotoneNetwork,
  observations: readonly Observation[],
  rows: number,
  schedule: Schedule,
  random: Random,
): void {
  const { parameters, gradient } = network;
  const [means, squares] = [new Float64Array(parameters.length), new Float64Array(parameters.length)];
  const steps = Math.max(FEWEST_STEPS, Math.ceil((schedule.epochs * observations.length) / BATCH));
  for (let i = 0; i < parameters.length; i++) parameters[i] = 0.5 * random.normal();
  let waiting: Observation[] = [];
  for (let step = 1; step <= steps; step++) {
    if (waiting.length < BATCH) waiting = random.shuffled(observations);
    network.loss(waiting.splice(-BATCH), rows);
    const unbiasing = Math.sqrt(1 - SQUARES_MOMENTUM ** step) / (1 - MOMENTUM ** step);
    const rate = schedule.rate * unbiasing * (1 - (step - 1) / steps);
    for (let i = 0; i < parameters.length; i++) {
      means[i] = MOMENTUM * means[i] + (1 - MOMENTUM) * gradient[i];
      squares[i] = SQUARES_MOMENTUM * squares[i] + (1 - SQUARES_MOMENTUM) * gradient[i] * gradient[i] + 1e-30;
      parameters[i] -= (rate * means[i]) / (Math.sqrt(squares[i]) + 1e-8);
    }
  }
}
