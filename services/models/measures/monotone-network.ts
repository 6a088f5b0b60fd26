/** The mixture of monotone.ts as softmaxes of free parameters, with its loss and gradient. */
import { cumulate, massIn } from './monotone.js';
import type { Observation } from './per-table.js';

/** Added to both counts, so that an empty query has a logarithm. */
const HALF_ROW = 0.5;
/** Log errors well under this count as squares, and those well over it as their size. */
const SOFTNESS = 0.1;
const TINY = 1e-200;

/** A softmax down each of `width` columns. */
class Softmax {
  readonly masses: Float64Array;
  private readonly sums: Float64Array;

  constructor(
    readonly logits: Float64Array,
    readonly gradient: Float64Array,
    private readonly width: number,
  ) {
    this.masses = new Float64Array(logits.length);
    this.sums = new Float64Array(width);
  }

  forward(): void {
    const { logits, masses, sums, width } = this;
    sums.fill(0);
    for (let row = 0; row < logits.length; row += width) {
      for (let k = 0; k < width; k++) {
        masses[row + k] = Math.exp(Math.min(logits[row + k], 300)) + TINY;
        sums[k] += masses[row + k];
      }
    }
    for (let k = 0; k < width; k++) sums[k] = 1 / sums[k];
    for (let row = 0; row < logits.length; row += width) for (let k = 0; k < width; k++) masses[row + k] *= sums[k];
  }

  /** Turns the gradient by the masses into the gradient by the logits. */
  backward(): void {
    const { gradient, masses, sums, width } = this;
    sums.fill(0);
    for (let row = 0; row < masses.length; row += width) {
      for (let k = 0; k < width; k++) sums[k] += gradient[row + k] * masses[row + k];
    }
    for (let row = 0; row < masses.length; row += width) {
      for (let k = 0; k < width; k++) gradient[row + k] = masses[row + k] * (gradient[row + k] - sums[k]);
    }
  }
}

function addToRow(matrix: Float64Array, row: number, scale: number, vector: Float64Array): void {
  if (scale === 0 || row < 0) return;
  for (let k = 0, at = row * vector.length; k < vector.length; k++) matrix[at + k] += scale * vector[k];
}

export class MonotoneNetwork {
  readonly parameters: Float64Array;
  readonly gradient: Float64Array;
  private readonly weights: Softmax;
  private readonly columns: (Softmax & { cdfs: Float64Array; factor: Float64Array })[];
  private readonly product: Float64Array;

  /** `axes` has each axis's number of bins. */
  constructor(components: number, axes: readonly number[]) {
    this.parameters = new Float64Array(axes.reduce((size, bins) => size + bins * components, components));
    this.gradient = new Float64Array(this.parameters.length);
    let end = 0;
    const softmax = (size: number, width: number): Softmax => {
      end += size;
      return new Softmax(this.parameters.subarray(end - size, end), this.gradient.subarray(end - size, end), width);
    };
    this.weights = softmax(components, 1);
    this.columns = axes.map((bins) =>
      Object.assign(softmax(bins * components, components), {
        cdfs: new Float64Array((bins + 1) * components),
        factor: new Float64Array(components),
      }),
    );
    this.product = new Float64Array(components);
  }

  /** The components' weights, then each axis's masses. */
  masses(): Float64Array[] {
    return [this.weights, ...this.columns].map((softmax) => {
      softmax.forward();
      return softmax.masses;
    });
  }

  /** The mean log error on regions counted in bins. Leaves its gradient in `gradient`. */
  loss(batch: readonly Observation[], rows: number): number {
    this.masses();
    for (const { masses, cdfs } of this.columns) cumulate(masses, cdfs);
    this.gradient.fill(0);
    let loss = 0;
    for (const observation of batch) loss += this.addError(observation, HALF_ROW / rows, 1 / batch.length);
    this.weights.backward();
    const width = this.product.length;
    for (const column of this.columns) {
      // A bin's mass is in every later value of the CDF.
      for (let i = column.gradient.length - width - 1; i >= 0; i--) column.gradient[i] += column.gradient[i + width];
      column.backward();
    }
    return loss;
  }

  /** Leaves in row b of an axis's gradient the slope by its CDF at the top of bin b. */
  private addError({ region, selectivity }: Observation, floor: number, scale: number): number {
    const { product, weights } = this;
    product.set(weights.masses);
    for (const { axis, ranges } of region) {
      const { cdfs, factor } = this.columns[axis];
      massIn(cdfs, ranges, factor);
      for (let k = 0; k < product.length; k++) product[k] *= factor[k];
    }
    let estimate = floor;
    for (let k = 0; k < product.length; k++) estimate += product[k];
    const error = Math.log(estimate / (selectivity + floor));
    const size = Math.hypot(error, SOFTNESS);
    const slope = (scale * error) / size / estimate;
    for (let k = 0; k < product.length; k++) weights.gradient[k] += (slope * product[k]) / weights.masses[k];
    for (const { axis, ranges } of region) {
      const { gradient, factor } = this.columns[axis];
      for (let k = 0; k < product.length; k++) factor[k] = (slope * product[k]) / (factor[k] || TINY);
      for (let i = 0; i < ranges.length; i++) {
        const sign = i % 2 ? 1 : -1;
        const bin = Math.floor(ranges[i]);
        addToRow(gradient, bin - 1, sign * (1 + bin - ranges[i]), factor);
        addToRow(gradient, bin, sign * (ranges[i] - bin), factor);
      }
    }
    return scale * (size - SOFTNESS);
  }
}
