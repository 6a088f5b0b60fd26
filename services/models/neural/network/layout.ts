/**
 * One network serves every neural kind. Each element of each set passes two layers; a row (a sub-plan or a corner)
 * pools some elements and passes the head. The head's first layer is linear in the pooled sets, so it is applied to
 * each element once, as `projection`, and rows that share elements cost only a sum. LW-NN is the case of one set with
 * one element to a row.
 */
import type { Random } from '../../../support/random.js';

export interface Architecture {
  /** Hidden units in every layer: a multiple of 64. */
  readonly width: number;
  /** Dense layers between pooling and the output. MSCN and LW-NN have none. */
  readonly headLayers: number;
  /** The number of input features of each set. */
  readonly features: readonly number[];
  /** A row's value is `offset + gain * output`, with a sigmoid on the output and `exp` on the result if set. */
  readonly hasSigmoid: boolean;
  readonly hasExponential: boolean;
}

/** Rows `at` to `at + inputs` of the weights, which are `width` wide. A bias is the row after them. */
export interface Layer {
  readonly at: number;
  readonly inputs: number;
}

export interface Layout {
  readonly sets: readonly { readonly first: Layer; readonly second: Layer; readonly projection: Layer }[];
  readonly pooledBias: number;
  readonly head: readonly Layer[];
  /** One row of weights, then a row that begins with the bias. */
  readonly output: number;
  readonly rows: number;
}

export function layoutOf({ width, headLayers, features }: Architecture): Layout {
  let rows = 0;
  const layer = (inputs: number, biases = 1): Layer => {
    rows += inputs + biases;
    return { at: rows - inputs - biases, inputs };
  };
  const sets = features.map((count) => ({ first: layer(count), second: layer(width), projection: layer(width, 0) }));
  const pooledBias = layer(0).at;
  const head = Array.from({ length: headLayers }, () => layer(width));
  const output = layer(1).at;
  return { sets, pooledBias, head, output, rows };
}

/** `fanIn` is PyTorch's default: every weight and bias is uniform within 1 / √(the layer's inputs). */
export function initialWeights(
  architecture: Architecture,
  random: Random,
  init: 'sparse' | 'fanIn' = 'sparse',
): Float32Array {
  const { width } = architecture;
  const layout = layoutOf(architecture);
  const weights = new Float32Array(layout.rows * width);
  const fill = (at: number, rows: number, bound: number): void => {
    for (let i = at * width; i < (at + rows) * width; i++) weights[i] = (2 * random.next() - 1) * bound;
  };
  const bound = 1 / Math.sqrt(width);
  if (init === 'fanIn') {
    const pooled = bound / Math.sqrt(layout.sets.length);
    fill(0, layout.output + 1, bound);
    for (const { first, projection } of layout.sets) {
      fill(first.at, first.inputs + 1, 1 / Math.sqrt(Math.max(1, first.inputs)));
      fill(projection.at, width, pooled);
    }
    fill(layout.pooledBias, 1, pooled);
    return weights;
  }
  for (const { first, second, projection } of layout.sets) {
    // Few features are active at once, so the first layer is not scaled by their number.
    fill(first.at, first.inputs + 1, 0.2);
    fill(second.at, width, 1.7 * bound);
    fill(projection.at, width, bound);
  }
  for (const layer of layout.head) fill(layer.at, width, 1.7 * bound);
  fill(layout.output, 1, bound);
  return weights;
}

/** The value of a row whose network output is `output`. */
export function linkedValue(architecture: Architecture, output: number, offset: number, gain: number): number {
  const value = offset + gain * (architecture.hasSigmoid ? 1 / (1 + Math.exp(-output)) : output);
  return architecture.hasExponential ? Math.exp(value) : value;
}
