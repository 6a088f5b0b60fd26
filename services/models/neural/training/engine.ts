import { availableParallelism } from 'node:os';
import { RowcastError } from '../../../support/errors.js';
import type { Learner } from '../network/batch.js';
import type { Architecture } from '../network/layout.js';
import { nativeNetwork, neuralAddon } from '../network/native.js';
import type { Backend } from '../network/tfjs-ops.js';
import type { NeuralSettings } from '../settings.js';

/** A step is too short for more threads to pay for their start. */
const MOST_THREADS = 4;

const TFJS_BACKENDS: Partial<Record<NeuralSettings['engine'], Backend>> = {
  'tfjs-node': 'tensorflow',
  'tfjs-wasm': 'wasm',
};

export interface Engine {
  readonly name: string;
  createLearner(architecture: Architecture, weights: Float32Array): Learner | Promise<Learner>;
}

/** TensorFlow.js is loaded only if it is to run. */
export async function chooseEngine(settings: NeuralSettings): Promise<Engine> {
  const addon = settings.engine.startsWith('tfjs') ? undefined : neuralAddon();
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
  const backend = await startBackend(TFJS_BACKENDS[settings.engine]);
  return {
    name: `TensorFlow.js (${backend})`,
    createLearner: (architecture, weights) => tfjsLearner(architecture, weights, backend),
  };
}
