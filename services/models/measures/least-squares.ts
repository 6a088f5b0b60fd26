/** Weights for boxes: not negative, summing to one, and with the least squared error on the observations. */
import type { Box } from './boxes.js';
import { shareInside } from './boxes.js';
import type { Observation } from './per-table.js';

const SWEEPS = 100;
/** The whole cube is observed to hold everything, with the weight of this share of the observations. */
const WEIGHT_OF_TOTAL = 0.02;

interface Column {
  readonly rows: Uint32Array;
  readonly shares: Float32Array;
  readonly norm: number;
}

/** Coordinate descent. `penalty` is a symmetric matrix P that adds wᵀPw to the error. */
export function fitWeights(
  boxes: readonly Box[],
  observations: readonly Observation[],
  penalty?: readonly Float64Array[],
): Float64Array {
  const total = Math.sqrt(Math.max(1, WEIGHT_OF_TOTAL * observations.length));
  const residuals = Float64Array.from([...observations.map(({ selectivity }) => selectivity), total]);
  const [rows, shares] = [new Uint32Array(residuals.length), new Float32Array(residuals.length)];
  const columns = boxes.map((box): Column => {
    let [filled, norm] = [0, 0];
    for (let row = 0; row < residuals.length; row++) {
      rows[filled] = row;
      shares[filled] = row < observations.length ? shareInside(observations[row].region, box) : total;
      norm += shares[filled] ** 2;
      if (shares[filled] > 0) filled++;
    }
    return { rows: rows.slice(0, filled), shares: shares.slice(0, filled), norm };
  });

  const weights = new Float64Array(boxes.length);
  const pressure = new Float64Array(boxes.length);
  const move = (box: number, step: number): void => {
    const column = columns[box];
    weights[box] += step;
    for (let i = 0; i < column.rows.length; i++) residuals[column.rows[i]] -= step * column.shares[i];
    if (penalty) for (let other = 0; other < pressure.length; other++) pressure[other] += step * penalty[box][other];
  };
  // From an even start, boxes that no observation tells apart keep even weights.
  for (const box of boxes.keys()) move(box, 1 / boxes.length);
  for (let sweep = 0; sweep < SWEEPS; sweep++) {
    for (const [box, column] of columns.entries()) {
      let slope = -pressure[box];
      for (let i = 0; i < column.rows.length; i++) slope += residuals[column.rows[i]] * column.shares[i];
      const step = Math.max(-weights[box], slope / (column.norm + (penalty?.[box][box] ?? 0)));
      if (step !== 0) move(box, step);
    }
  }
  const sum = weights.reduce((a, b) => a + b, 0);
  return weights.map((weight) => weight / sum);
}
