import { Sparse } from './sparse.js';

export interface LossOptions {
  readonly weight: number;
  /** A term's error is the log of what it adds over what it subtracts, not their difference. */
  readonly isRelative: boolean;
  /** The mean of the errors' sizes, rounded off at zero, in place of their root mean square. */
  readonly isMeanAbsolute: boolean;
  /** A term's last row, the direct estimate, gets no gradient when the rows before it sum to less than zero. */
  readonly sparesLast: boolean;
  /** Only this many terms count: those whose last row differs most, by q-error, from the sum of the others. */
  readonly hardest?: { readonly terms: number; readonly leastValue: number };
}

/** Each term is a signed sum of rows' values that should equal its target. */
export interface Loss {
  options: LossOptions;
  readonly terms: Sparse;
  readonly targets: number[];
}

interface BatchSet {
  /** The features of each element. */
  readonly elements: Sparse;
  /** For each row, the elements that it pools, with their weights. */
  readonly pool: Sparse;
}

const UNUSED: LossOptions = { weight: 0, isRelative: false, isMeanAbsolute: false, sparesLast: false };
const emptyLoss = (): Loss => ({ options: UNUSED, terms: new Sparse(), targets: [] });
let batchIds = 0;

/** The input of one forward pass or one training step. */
export class Batch {
  readonly sets: readonly BatchSet[];
  readonly offsets: number[] = [];
  readonly gains: number[] = [];
  /** The paper's three: original prediction, CDF prediction and consistency. */
  readonly losses = [emptyLoss(), emptyLoss(), emptyLoss()] as const;
  /** Differs for every filling of every batch, so that an encoder can tell which elements are already here. */
  batchId = ++batchIds;

  constructor(setCount: number) {
    this.sets = Array.from({ length: setCount }, () => ({ elements: new Sparse(), pool: new Sparse() }));
  }

  get rows(): number {
    return this.offsets.length;
  }

  clear(): void {
    for (const { elements, pool } of this.sets) {
      elements.clear();
      pool.clear();
    }
    for (const { terms, targets } of this.losses) {
      terms.clear();
      targets.length = 0;
    }
    this.offsets.length = 0;
    this.gains.length = 0;
    this.batchId = ++batchIds;
  }

  /** Closes the row that the pools were given and returns its number. */
  endRow(offset: number, gain: number): number {
    for (const { pool } of this.sets) pool.endRow();
    this.gains.push(gain);
    return this.offsets.push(offset) - 1;
  }
}

/** A network with its weights. */
export interface Predictor {
  /** Which code path computes, such as `native (avx2)`. */
  readonly engine: string;
  /** Each row's output, before the link. Valid until the next call. */
  forward(batch: Batch): Float32Array;
}

export interface Learner {
  readonly engine: string;
  /** One step of Adam, whose bias correction is the caller's. It may still be running on return; the batch is free. */
  step(batch: Batch, rate: number): void;
  /** The loss of the latest step, before its update. */
  loss(): number;
  /** The gradients of a learner's first step. */
  gradients(): Float32Array;
  weights(): Float32Array;
}
