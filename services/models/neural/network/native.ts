/** The fast path: kernels/neural.c. */
import { loadAddon } from '../../kernels/addon.js';
import type { Batch, Learner, Predictor } from './batch.js';
import type { Architecture } from './layout.js';
import type { Sparse } from './sparse.js';

interface Addon {
  /** Those that this processor has, the fastest last. */
  readonly instructionSets: readonly string[];
  create(shape: Int32Array, weights: Float32Array): object;
  forward(network: object, batch: Int32Array, outputs: Float32Array): void;
  startStep(network: object, batch: Int32Array, rate: number, threads: number): void;
  loss(network: object): number;
  read(network: object, out: Float32Array, gradients: boolean): void;
}

let loaded: { readonly addon: Addon | undefined } | undefined;

/** Undefined where the kernels cannot be built, or are switched off. */
export function neuralAddon(): Addon | undefined {
  loaded ??= { addon: loadAddon<Addon>('neural') };
  return loaded.addon;
}

/** Lays a batch out as one run of 32-bit words, in the order in which kernels/neural-batch.h reads it. */
class BatchPacker {
  private words = new Int32Array(1024);
  private floats = new Float32Array(this.words.buffer);
  private length = 0;

  pack(batch: Batch, withLosses: boolean): Int32Array {
    this.length = 0;
    for (const { elements, pool } of batch.sets) {
      this.addSparse(elements);
      this.addSparse(pool);
    }
    if (withLosses) {
      this.addFloats(batch.offsets);
      this.addFloats(batch.gains);
      for (const { options, terms, targets } of batch.losses) {
        const { weight, isRelative, isMeanAbsolute, sparesLast, hardest } = options;
        this.addFloats([weight, +isRelative, +isMeanAbsolute, +sparesLast]);
        this.addFloats([hardest?.terms ?? terms.rows, hardest?.leastValue ?? 0]);
        this.addSparse(terms);
        this.addFloats(targets);
      }
    }
    return this.words.subarray(0, this.length);
  }

  private claim(count: number): number {
    this.length += count;
    if (this.length > this.words.length) {
      const old = this.words;
      this.words = new Int32Array(2 * this.length);
      this.words.set(old);
      this.floats = new Float32Array(this.words.buffer);
    }
    return this.length - count;
  }

  private addFloats(values: ArrayLike<number>): void {
    const at = this.claim(values.length);
    this.floats.set(values, at);
  }

  private addSparse({ rows, entries, starts, indexes, values }: Sparse): void {
    const at = this.claim(rows + 2 + entries);
    this.words[at] = rows;
    this.words.set(starts.subarray(0, rows + 1), at + 1);
    this.words.set(indexes.subarray(0, entries), at + rows + 2);
    this.addFloats(values.subarray(0, entries));
  }
}

export function nativeNetwork(
  addon: Addon,
  { width, headLayers, hasSigmoid, hasExponential, features }: Architecture,
  weights: Float32Array,
  { threads = 1, instructions = addon.instructionSets.length - 1 } = {},
): Predictor & Learner {
  const shape = Int32Array.of(instructions, width, headLayers, +hasSigmoid, +hasExponential, ...features);
  const network = addon.create(shape, weights);
  const packer = new BatchPacker();
  const count = weights.length;
  let outputs = new Float32Array(64);
  const read = (gradients: boolean): Float32Array => {
    const out = new Float32Array(count);
    addon.read(network, out, gradients);
    return out;
  };
  return {
    engine: `native (${addon.instructionSets[instructions]})`,
    forward(batch) {
      if (outputs.length < batch.rows) outputs = new Float32Array(2 * batch.rows);
      addon.forward(network, packer.pack(batch, false), outputs);
      return outputs;
    },
    step: (batch, rate) => addon.startStep(network, packer.pack(batch, true), rate, threads),
    loss: () => addon.loss(network),
    gradients: () => read(true),
    weights: () => read(false),
  };
}
