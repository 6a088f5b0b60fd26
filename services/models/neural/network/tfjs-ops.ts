/** TensorFlow.js's backend, and two products that its WebAssembly backend lacks or runs slowly. */
import * as tf from '@tensorflow/tfjs-core';
import type { Sparse } from './sparse.js';

const NODE_BACKEND = '@tensorflow/tfjs-node';

/** libtensorflow where the optional peer is installed, else WebAssembly. Returns the backend's name. */
export async function startBackend(): Promise<string> {
  // Keeps the library's advice to install tfjs-node out of the progress lines.
  tf.env().set('PROD', true);
  try {
    await import(NODE_BACKEND);
    if (await tf.setBackend('tensorflow')) return 'tensorflow';
  } catch {
    // Not installed, or installed without its download.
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
