import { page } from '../../daemon/page/frame.js';
import type { Content, Markup } from '../../daemon/page/html.js';
import { html, table } from '../../daemon/page/html.js';
import { groupBy } from '../../harness/bench/records.js';
import { barChart, Q_ERROR_LEGEND, qErrorChart } from '../../harness/report/charts.js';
import { formatFigure } from '../../support/figures.js';
import type { Evaluation, Score } from '../accuracy/evaluation.js';
import { accuracyRows, costRows } from '../accuracy/format.js';

type NamedScore = Score & { readonly arm: string };

/** A chart for each split, side by side, for each class of queries. */
function bySplit(scores: readonly NamedScore[], chart: (caption: string, scores: NamedScore[]) => Markup): Content {
  return groupBy(scores, ({ queries }) => queries).map((group) => {
    const charts = groupBy(group, ({ split }) => split).map((one) => chart(`${one[0].split}: ${one[0].queries}`, one));
    return html`<div class="beside">${charts}</div>`;
  });
}

export function evaluationReport(evaluation: Evaluation): string {
  const { name, database, serverVersion, seed, models } = evaluation;
  const scores = models.flatMap((model) => model.scores.map((score) => ({ ...score, arm: model.name })));
  const most = Math.max(1, ...scores.map(({ qError }) => qError.max));
  const qErrors = bySplit(scores, (caption, group) =>
    qErrorChart(
      caption,
      group.map(({ arm, qError }) => ({ arm, ...qError })),
      most,
    ),
  );
  const rmse = bySplit(scores, (caption, group) =>
    barChart(
      caption,
      'RMSE of the selectivity',
      group.map(({ arm, rmse: value }) => ({ arm, value, text: formatFigure(value) })),
    ),
  );
  return page(
    'Rowcast evaluation',
    `${name}, on database ${database} of PostgreSQL ${serverVersion}, with seed ${seed}.`,
    [
      { title: 'Q-errors', content: [html`<p class="note">${Q_ERROR_LEGEND}</p>`, qErrors] },
      { title: 'RMSE', content: rmse },
      {
        title: 'Figures',
        content: [table('Accuracy', accuracyRows(evaluation)), table('Consistency and cost', costRows(evaluation))],
      },
    ],
  );
}
