/** The network's definition, in TensorFlow.js: the portable way to train, and the twin that tests the native step. */
import * as tf from '@tensorflow/tfjs-core';
import type { Batch, Learner } from './batch.js';
import type { Architecture, Layer, Layout } from './layout.js';
import { layoutOf } from './layout.js';
import { registerGradients } from './tfjs-gradients.js';
import { totalLoss } from './tfjs-loss.js';
import type { Backend } from './tfjs-ops.js';
import { matMul, sparseMatMul, startBackend } from './tfjs-ops.js';

/** The tensor that begins at a row of the weights. */
type Parameters = (at: number) => tf.Tensor;

function outputsOf(layout: Layout, batch: Batch, parameter: Parameters): tf.Tensor {
  const activate = (sums: tf.Tensor, { at, inputs }: Layer): tf.Tensor => tf.relu(tf.add(sums, parameter(at + inputs)));
  const dense = (rows: tf.Tensor, layer: Layer): tf.Tensor => activate(matMul(rows, parameter(layer.at)), layer);
  let pooled = parameter(layout.pooledBias);
  layout.sets.forEach(({ first, second, projection }, set) => {
    const { elements, pool } = batch.sets[set];
    if (elements.rows === 0) return;
    const embeddings = dense(activate(sparseMatMul(elements, parameter(first.at)), first), second);
    pooled = tf.add(sparseMatMul(pool, matMul(embeddings, parameter(projection.at))), pooled);
  });
  const last = layout.head.reduce(dense, tf.relu(pooled));
  return tf.add(matMul(last, parameter(layout.output)), parameter(layout.output + 1));
}

/** Each tensor's shape, by its first row of weights. */
function shapesOf(layout: Layout, width: number): Map<number, [number, number]> {
  const shapes = new Map<number, [number, number]>();
  for (const { at, inputs } of [...layout.sets.flatMap(({ first, second }) => [first, second]), ...layout.head]) {
    shapes.set(at, [inputs, width]).set(at + inputs, [1, width]);
  }
  for (const { projection } of layout.sets) shapes.set(projection.at, [width, width]);
  shapes.set(layout.pooledBias, [1, width]);
  return shapes.set(layout.output, [width, 1]).set(layout.output + 1, [1, 1]);
}

export async function tfjsLearner(
  architecture: Architecture,
  initial: Float32Array,
  wanted?: Backend,
): Promise<Learner> {
  const backend = await startBackend(wanted);
  registerGradients();
  const { width } = architecture;
  const layout = layoutOf(architecture);
  const shapes = shapesOf(layout, width);
  const weights = initial.slice();
  const [gradients, means, squares] = [0, 1, 2].map(() => new Float32Array(weights.length));
  let loss = Number.NaN;

  function differentiate(batch: Batch): void {
    const variables = new Map<number, tf.Variable>();
    for (const [at, shape] of shapes) {
      const values = weights.subarray(at * width, at * width + shape[0] * shape[1]);
      variables.set(at, tf.variable(tf.tensor2d(values, shape)));
    }
    const parameter: Parameters = (at) => variables.get(at) as tf.Variable;
    const objective = (): tf.Scalar => totalLoss(architecture, batch, outputsOf(layout, batch, parameter));
    const { value, grads } = tf.variableGrads(objective, [...variables.values()]);
    loss = value.dataSync()[0];
    gradients.fill(0);
    for (const [at, variable] of variables) {
      gradients.set(grads[variable.name]?.dataSync() ?? [], at * width);
      variable.dispose();
    }
  }

  function step(batch: Batch, rate: number): void {
    // The backend is global, and another learner may have changed it. Once started, it switches at once.
    if (tf.getBackend() !== backend) void tf.setBackend(backend);
    tf.tidy(() => differentiate(batch));
    // Adam, except that a weight with no gradient is left alone: tf.train.adam would move the features that no query used.
    for (let i = 0; i < weights.length; i++) {
      const gradient = gradients[i];
      if (gradient === 0) continue;
      means[i] += 0.1 * (gradient - means[i]);
      squares[i] += 0.001 * (gradient * gradient - squares[i]);
      weights[i] -= (rate * means[i]) / (Math.sqrt(squares[i]) + 1e-8);
    }
  }

  return {
    engine: `TensorFlow.js (${backend})`,
    step,
    loss: () => loss,
    gradients: () => gradients.slice(),
    weights: () => weights.slice(),
  };
}
