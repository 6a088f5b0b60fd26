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

/** The terms that are part of the loss. */
function countedTerms({ terms, options: { hardest } }: Loss, values: ArrayLike<number>): number[] {
  const all = [...new Array(terms.rows).keys()];
  if (!hardest) return all;
  const scores = all.map((term) => {
    let [sum, last] = [0, 0];
    for (let entry = terms.starts[term]; entry < terms.starts[term + 1]; entry++) {
      sum += last;
      last = terms.values[entry] * values[terms.indexes[entry]];
    }
    return Math.abs(Math.log(Math.max(sum, hardest.leastValue) / Math.max(-last, hardest.leastValue)));
  });
  return all.sort((a, b) => scores[b] - scores[a]).slice(0, hardest.terms);
}

/** The terms' added and subtracted rows. A spared row moves to the targets, where no gradient reaches it. */
function sidesOf(loss: Loss, values: ArrayLike<number>): [Sparse, Sparse, number[]] {
  const { terms, targets, options } = loss;
  const [added, subtracted] = [new Sparse(), new Sparse()];
  const constants: number[] = [];
  for (const term of countedTerms(loss, values)) {
    let [sum, constant] = [0, targets[term]];
    for (let entry = terms.starts[term], end = terms.starts[term + 1]; entry < end; entry++) {
      const [row, factor] = [terms.indexes[entry], terms.values[entry]];
      if (options.sparesLast && entry === end - 1 && sum < 0) constant -= factor * values[row];
      else (factor > 0 ? added : subtracted).add(row, Math.abs(factor));
      sum += factor * values[row];
    }
    constants.push(constant);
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
