/** The losses, in TensorFlow.js. kernels/neural-loss.h is tested against this. */
import * as tf from '@tensorflow/tfjs-core';
import type { Batch, Loss } from './batch.js';
import type { Architecture } from './layout.js';
import { Sparse } from './sparse.js';
import { sparseMatMul } from './tfjs-ops.js';

const SMOOTHING = 0.05;
const TINY = 1e-30;
const LARGEST_EXPONENT = 60;

const column = (values: readonly number[]): tf.Tensor => tf.tensor2d(Float32Array.from(values), [values.length, 1]);

/** The terms' added and subtracted rows. A spared row moves to the targets, where no gradient reaches it. */
function sidesOf({ terms, targets, options }: Loss, values: ArrayLike<number>): [Sparse, Sparse, number[]] {
  const [added, subtracted, constants] = [new Sparse(), new Sparse(), [...targets]];
  for (let term = 0; term < terms.rows; term++) {
    let sum = 0;
    for (let entry = terms.starts[term], end = terms.starts[term + 1]; entry < end; entry++) {
      const [row, factor] = [terms.indexes[entry], terms.values[entry]];
      if (options.sparesLast && entry === end - 1 && sum < 0) constants[term] -= factor * values[row];
      else (factor > 0 ? added : subtracted).add(row, Math.abs(factor));
      sum += factor * values[row];
    }
    added.endRow();
    subtracted.endRow();
  }
  return [added, subtracted, constants];
}

function lossOf(loss: Loss, values: tf.Tensor): tf.Tensor {
  const { weight, isRelative, isMeanAbsolute } = loss.options;
  const [addedRows, subtractedRows, constants] = sidesOf(loss, values.dataSync());
  const added = tf.add(sparseMatMul(addedRows, values), TINY);
  const subtracted = tf.add(tf.add(sparseMatMul(subtractedRows, values), column(constants)), TINY);
  const squares = tf.square(isRelative ? tf.sub(tf.log(added), tf.log(subtracted)) : tf.sub(added, subtracted));
  const size = isMeanAbsolute
    ? tf.mean(tf.sqrt(tf.add(squares, SMOOTHING ** 2)))
    : tf.sqrt(tf.add(tf.mean(squares), 1e-12));
  return tf.mul(size, weight);
}

export function totalLoss(architecture: Architecture, batch: Batch, outputs: tf.Tensor): tf.Scalar {
  const squashed = architecture.hasSigmoid ? tf.sigmoid(outputs) : outputs;
  const linear = tf.add(tf.mul(squashed, column(batch.gains)), column(batch.offsets));
  const values = architecture.hasExponential ? tf.exp(tf.minimum(linear, LARGEST_EXPONENT)) : linear;
  const parts = batch.losses.filter(({ terms }) => terms.rows > 0).map((loss) => lossOf(loss, values));
  return parts.reduce((sum, part) => tf.add(sum, part)) as tf.Scalar;
}
