import { percentiles, qError, quantile } from '../../support/figures.js';
import type { Score, Stars } from './evaluation.js';

export interface ScoredQuery {
  readonly estimate: number;
  readonly rows: number;
  /** The rows of the same join without filters. */
  readonly unfiltered: number;
  readonly isJoin: boolean;
  readonly wasNegative: boolean;
}

/** The paper's three levels. */
export const rmseStars = (rmse: number): Stars => (rmse < 0.05 ? 2 : rmse < 0.2 ? 1 : 0);
export const qErrorStars = (median: number): Stars => (median < 2 ? 2 : median < 10 ? 1 : 0);

function scoreOf(split: string, queries: Score['queries'], scored: readonly ScoredQuery[]): Score {
  const squares = scored.reduce((sum, each) => sum + ((each.estimate - each.rows) / each.unfiltered) ** 2, 0);
  const rmse = Math.sqrt(squares / scored.length);
  const errors = Float64Array.from(scored, ({ estimate, rows }) => qError(estimate, rows)).sort();
  const summary = percentiles(errors);
  return {
    split,
    queries,
    rmse,
    qError: summary,
    qErrorCurve: Array.from({ length: 101 }, (_, i) => Number(quantile(errors, i / 100).toPrecision(4))),
    stars: { rmse: rmseStars(rmse), qError: qErrorStars(summary.p50) },
    negatives: scored.filter(({ wasNegative }) => wasNegative).length,
  };
}

export function scoresOf(split: string, scored: readonly ScoredQuery[]): Score[] {
  const joins = scored.filter(({ isJoin }) => isJoin);
  const tables = scored.filter(({ isJoin }) => !isJoin);
  const apart =
    joins.length > 0 && tables.length > 0 ? [scoreOf(split, 'tables', tables), scoreOf(split, 'joins', joins)] : [];
  return [scoreOf(split, 'all', scored), ...apart];
}
