import { availableParallelism } from 'node:os';
import { RowcastError } from '../../../support/errors.js';
import type { Learner } from '../network/batch.js';
import type { Architecture } from '../network/layout.js';
import { nativeNetwork, neuralAddon } from '../network/native.js';
import type { NeuralSettings } from '../settings.js';

/** A step is too short for more threads to pay for their start. */
const MOST_THREADS = 4;

export interface Engine {
  readonly name: string;
  createLearner(architecture: Architecture, weights: Float32Array): Learner | Promise<Learner>;
}

/** TensorFlow.js is loaded only if it is to run. */
export async function chooseEngine(settings: NeuralSettings): Promise<Engine> {
  const addon = settings.engine === 'tfjs' ? undefined : neuralAddon();
  if (addon) {
    const threads = settings.threads || Math.min(MOST_THREADS, availableParallelism());
    return {
      name: `native (${addon.instructionSets.at(-1)})`,
      createLearner: (architecture, weights) => nativeNetwork(addon, architecture, weights, { threads }),
    };
  }
  if (settings.engine === 'native') {
    throw new RowcastError('The native kernels are not available. Install a C compiler, or use --set engine=tfjs.');
  }
  const { startBackend } = await import('../network/tfjs-ops.js');
  const { tfjsLearner } = await import('../network/tfjs-learner.js');
  return { name: `TensorFlow.js (${await startBackend()})`, createLearner: tfjsLearner };
}
