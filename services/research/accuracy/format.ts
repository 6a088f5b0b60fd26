/** An evaluation as text tables or as CSV. */
import { stringify } from 'csv-stringify/sync';
import { formatFigure, formatTable } from '../../support/figures.js';
import type { Evaluation, ModelScores, Stars } from './evaluation.js';

export const formatStars = (stars: Stars): string => '★'.repeat(stars).padEnd(2, '☆');

/** With its head row, as `costRows`. The first three columns are text. */
export function accuracyRows({ models }: Evaluation): string[][] {
  const rows = models[0].scores.flatMap((_, at) =>
    models.map(({ name, scores }) => {
      const { split, queries, rmse, qError, stars, negatives } = scores[at];
      const errors = [qError.p50, qError.p90, qError.p95, qError.p99, qError.max].map(formatFigure);
      const rating = [formatStars(stars.rmse), formatStars(stars.qError)];
      return [split, queries, name, String(qError.count), rmse.toFixed(4), ...errors, ...rating, String(negatives)];
    }),
  );
  return [
    ['split', 'queries', 'model', 'count', 'RMSE', 'p50', 'p90', 'p95', 'p99', 'max', 'RMSE', 'q-error', 'negative'],
    ...rows,
  ];
}

function costRow({ name, violations, bytes, trainSeconds, microsecondsPerQuery }: ModelScores): string[] {
  const broken = [violations.additivity, violations.monotonicity].map((count) => `${count} of ${violations.checks}`);
  const costs = [bytes && bytes / 1000, trainSeconds, microsecondsPerQuery].map((each) =>
    formatFigure(each ?? Number.NaN),
  );
  return [name, ...broken, ...costs];
}

export function costRows({ models }: Evaluation): string[][] {
  return [['model', 'not additive', 'not monotone', 'size, kB', 'training, s', 'estimate, µs'], ...models.map(costRow)];
}

export function formatEvaluation(evaluation: Evaluation): string {
  const single = evaluation.models.filter(({ singleTable }) => singleTable).map(({ name }) => name);
  const note = `These count base tables only, and leave joins to PostgreSQL's selectivities: ${single.join(', ')}.`;
  return [
    formatTable(accuracyRows(evaluation), 3),
    formatTable(costRows(evaluation)),
    ...(single.length > 0 ? [note] : []),
  ].join('\n\n');
}

/** One row for each model, split and class of queries. */
export function evaluationToCsv({ models }: Evaluation): string {
  const rows = models.flatMap((model) =>
    model.scores.map((score) => ({
      model: model.name,
      kind: model.kind,
      split: score.split,
      queries: score.queries,
      ...score.qError,
      rmse: score.rmse,
      rmse_stars: score.stars.rmse,
      q_error_stars: score.stars.qError,
      negatives: score.negatives,
      measure_checks: model.violations.checks,
      additivity_violations: model.violations.additivity,
      monotonicity_violations: model.violations.monotonicity,
      bytes: model.bytes,
      train_seconds: model.trainSeconds,
      microseconds_per_query: model.microsecondsPerQuery,
    })),
  );
  return stringify(rows, { header: true, escape_formulas: true });
}
