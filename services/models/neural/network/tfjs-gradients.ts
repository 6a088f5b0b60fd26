/** tfjs-core ships its gradient rules only in a form that Node cannot import. These are the ones that we need. */
import * as tf from '@tensorflow/tfjs-core';

type Rule = (slopes: tf.Tensor, ...inputs: tf.Tensor[]) => tf.Tensor;

/** Undoes broadcasting. */
function summedTo(input: tf.Tensor, slopes: tf.Tensor): tf.Tensor {
  const axes = tf.backend_util.getReductionAxes(input.shape, slopes.shape);
  return tf.reshape(axes.length > 0 ? tf.sum(slopes, axes) : slopes, input.shape);
}

const RULES: Readonly<Record<string, Readonly<Record<string, Rule>>>> = {
  Add: { a: (slopes, a) => summedTo(a, slopes), b: (slopes, _, b) => summedTo(b, slopes) },
  Sub: { a: (slopes, a) => summedTo(a, slopes), b: (slopes, _, b) => summedTo(b, tf.neg(slopes)) },
  Multiply: {
    a: (slopes, a, b) => summedTo(a, tf.mul(slopes, b)),
    b: (slopes, a, b) => summedTo(b, tf.mul(slopes, a)),
  },
  Minimum: {
    a: (slopes, a, b) => summedTo(a, tf.mul(slopes, tf.step(tf.sub(b, a)))),
    b: (slopes, a, b) => summedTo(b, tf.mul(slopes, tf.step(tf.sub(a, b)))),
  },
  Relu: { x: (slopes, x) => tf.mul(slopes, tf.step(x)) },
  Sigmoid: { x: (slopes, x) => tf.mul(slopes, tf.mul(tf.sigmoid(x), tf.sigmoid(tf.neg(x)))) },
  Exp: { x: (slopes, x) => tf.mul(slopes, tf.exp(x)) },
  Log: { x: (slopes, x) => tf.div(slopes, x) },
  Sqrt: { x: (slopes, x) => tf.div(slopes, tf.mul(tf.sqrt(x), 2)) },
  Square: { x: (slopes, x) => tf.mul(slopes, tf.mul(x, 2)) },
  // Only ever taken over a whole tensor.
  Mean: { x: (slopes, x) => tf.mul(tf.fill(x.shape, 1 / x.size), slopes) },
};

/** Rules that are already there, as with tfjs-node, stay. */
export function registerGradients(): void {
  for (const [kernelName, rules] of Object.entries(RULES)) {
    if (tf.getGradient(kernelName)) continue;
    tf.registerGradient({
      kernelName,
      inputsToSave: Object.keys(rules),
      gradFunc: (slopes, inputs) =>
        Object.fromEntries(
          Object.entries(rules).map(([name, rule]) => [name, () => rule(slopes as tf.Tensor, ...inputs)]),
        ),
    });
  }
}
