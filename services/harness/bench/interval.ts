/** Means of timings, their sums and differences, and confidence intervals for them. */

/**
 * A weighted sum of the means of independent samples. A sample is known by its identity, so one that
 * both sides of a difference share cancels, and its noise with it.
 */
export type Measure = ReadonlyMap<readonly number[], number>;

export interface Interval {
  readonly mean: number;
  /** Half the width of the 95% interval; null when some sample has a single timing. */
  readonly margin: number | null;
}

/** Student's t at 97.5%, for 1 to 10 degrees of freedom. */
const T_TABLE = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

/** Past the table, the series in 1 / degrees is good to three digits. */
function studentT(degrees: number): number {
  return T_TABLE[Math.floor(degrees + 1e-9) - 1] ?? 1.96 + 2.372 / degrees + 2.823 / degrees ** 2;
}

export function meanOf(sample: readonly number[]): Measure {
  return new Map(sample.length > 0 ? [[sample, 1]] : []);
}

export function sum(measures: readonly Measure[]): Measure {
  const total = new Map<readonly number[], number>();
  for (const measure of measures) {
    for (const [sample, weight] of measure) total.set(sample, (total.get(sample) ?? 0) + weight);
  }
  return total;
}

export function scaled(measure: Measure, factor: number): Measure {
  return new Map([...measure].map(([sample, weight]) => [sample, weight * factor]));
}

export function difference(a: Measure, b: Measure): Measure {
  return sum([a, scaled(b, -1)]);
}

/** Welch's interval, with Satterthwaite's degrees of freedom. */
export function intervalOf(measure: Measure): Interval {
  let [mean, variance, spread] = [0, 0, 0];
  for (const [sample, weight] of measure) {
    if (weight === 0) continue;
    const size = sample.length;
    const average = sample.reduce((total, value) => total + value, 0) / size;
    const squares = sample.reduce((total, value) => total + (value - average) ** 2, 0);
    const part = (weight ** 2 * squares) / (size - 1) / size;
    mean += weight * average;
    variance += part;
    spread += part ** 2 / (size - 1);
  }
  if (Number.isNaN(variance)) return { mean, margin: null };
  return { mean, margin: variance === 0 ? 0 : studentT(variance ** 2 / spread) * Math.sqrt(variance) };
}

/** `a / b`, with the first-order interval. */
export function ratioOf(a: Measure, b: Measure): Interval {
  const below = intervalOf(b).mean;
  const mean = intervalOf(a).mean / below;
  const { margin } = intervalOf(difference(a, scaled(b, mean)));
  return { mean, margin: margin === null ? null : margin / Math.abs(below) };
}
