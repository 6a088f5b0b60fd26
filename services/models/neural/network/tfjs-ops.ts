/** TensorFlow.js's backend, and two products that its WebAssembly backend lacks or runs slowly. */
import util from 'node:util';
import * as tf from '@tensorflow/tfjs-core';
import { messageOf, RowcastError } from '../../../support/errors.js';
import type { Sparse } from './sparse.js';

const NODE_BACKEND = '@tensorflow/tfjs-node';

export type Backend = 'tensorflow' | 'wasm';

async function startTensorflow(): Promise<void> {
  // Keeps libtensorflow's notes on the processor out of the progress lines.
  process.env.TF_CPP_MIN_LOG_LEVEL ??= '2';
  await import(NODE_BACKEND);
  // tfjs-node 4.22 calls this in every operation, and Node 23 removed it.
  if (!Reflect.has(util, 'isNullOrUndefined'))
    Reflect.set(util, 'isNullOrUndefined', (value: unknown) => value === null || value === undefined);
  if (!(await tf.setBackend('tensorflow'))) throw new Error('it did not register with this @tensorflow/tfjs-core');
}

/** Starts the wanted backend. Without a wish: libtensorflow where the optional peer works, else WebAssembly. */
export async function startBackend(wanted?: Backend): Promise<Backend> {
  // Keeps the library's advice to install tfjs-node out of the progress lines.
  tf.env().set('PROD', true);
  try {
    if (wanted !== 'wasm') return await startTensorflow().then(() => 'tensorflow' as const);
  } catch (error) {
    if (wanted) {
      throw new RowcastError(
        `Cannot load ${NODE_BACKEND}: ${messageOf(error).split('\n')[0]}. Install it beside Rowcast, or use --set engine=auto.`,
      );
    }
  }
  await import('@tensorflow/tfjs-backend-wasm');
  if (!(await tf.setBackend('wasm'))) throw new Error("TensorFlow.js's WebAssembly backend did not start");
  return 'wasm';
}

/** A product whose gradient transposes explicitly: the backend's transposed operands are five times slower. */
export const matMul = tf.customGrad((...inputs) => {
  const [a, b, save] = inputs as [tf.Tensor2D, tf.Tensor2D, tf.GradSaveFunc];
  save([a, b]);
  return {
    value: tf.matMul(a, b),
    gradFunc: (slopes: tf.Tensor, [left, right]: tf.Tensor[]) => [
      tf.matMul(slopes, tf.transpose(right)),
      tf.matMul(tf.transpose(left), slopes),
    ],
  };
});

export function sparseMatMul(sparse: Sparse, dense: tf.Tensor): tf.Tensor {
  const [columns, width] = dense.shape;
  return tf.customGrad((input) => ({
    value: tf.tensor2d(sparse.multiply((input as tf.Tensor).dataSync<'float32'>(), width), [sparse.rows, width]),
    gradFunc: (slopes: tf.Tensor) =>
      tf.tensor2d(sparse.multiplyTransposed(slopes.dataSync<'float32'>(), width, columns), [columns, width]),
  }))(dense);
}
