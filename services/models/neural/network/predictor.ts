/** Forward passes without a framework: native where the kernels can be built, else plain JavaScript. */
import type { Batch, Predictor } from './batch.js';
import type { Architecture, Layer } from './layout.js';
import { layoutOf } from './layout.js';
import { nativeNetwork, neuralAddon } from './native.js';
import { addScaled } from './sparse.js';

export function createPredictor(architecture: Architecture, weights: Float32Array): Predictor {
  const addon = neuralAddon();
  return addon ? nativeNetwork(addon, architecture, weights) : portablePredictor(architecture, weights);
}

export function portablePredictor(architecture: Architecture, weights: Float32Array): Predictor {
  const { width } = architecture;
  const layout = layoutOf(architecture);

  const activate = (rows: Float32Array, biasRow: number): Float32Array => {
    for (let at = 0; at < rows.length; at += width) {
      for (let i = 0; i < width; i++) rows[at + i] = Math.max(rows[at + i] + weights[biasRow * width + i], 0);
    }
    return rows;
  };
  const product = (rows: Float32Array, layer: Layer): Float32Array => {
    const out = new Float32Array(rows.length);
    for (let at = 0; at < rows.length; at += width) {
      for (let i = 0; i < width; i++) {
        if (rows[at + i] !== 0) addScaled(out, at, weights, (layer.at + i) * width, rows[at + i], width);
      }
    }
    return out;
  };
  const dense = (rows: Float32Array, layer: Layer): Float32Array => activate(product(rows, layer), layer.at + width);

  function forward(batch: Batch): Float32Array {
    const pooled = new Float32Array(batch.rows * width);
    layout.sets.forEach(({ first, second, projection }, set) => {
      const { elements, pool } = batch.sets[set];
      const hidden = activate(elements.multiply(weights.subarray(first.at * width), width), first.at + first.inputs);
      pool.multiply(product(dense(hidden, second), projection), width, pooled);
    });
    const last = layout.head.reduce(dense, activate(pooled, layout.pooledBias));
    const outputs = new Float32Array(batch.rows);
    for (let row = 0; row < batch.rows; row++) {
      let sum = weights[(layout.output + 1) * width];
      for (let i = 0; i < width; i++) sum += last[row * width + i] * weights[layout.output * width + i];
      outputs[row] = sum;
    }
    return outputs;
  }
  return { engine: 'portable', forward };
}
