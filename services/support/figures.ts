/** The measures and the text tables that every command's figures share. */

/** Counts under one row count as one, as they do in the planner. */
export function qError(estimate: number, truth: number): number {
  const ratio = Math.max(estimate, 1) / Math.max(truth, 1);
  return Math.max(ratio, 1 / ratio);
}

/** Interpolates between ranks. `share` is from 0 to 1; an empty list gives NaN. */
export function quantile(values: ArrayLike<number>, share: number): number {
  const sorted = Float64Array.from(values).sort();
  const at = share * (sorted.length - 1);
  const [below, above] = [sorted[Math.floor(at)], sorted[Math.ceil(at)]];
  return below === above && sorted.length > 0 ? below : below + (above - below) * (at % 1);
}

export interface Percentiles {
  readonly count: number;
  readonly p50: number;
  readonly p90: number;
  readonly p95: number;
  readonly p99: number;
  readonly max: number;
}

export function percentiles(values: ArrayLike<number>): Percentiles {
  const [p50, p90, p95, p99, max] = [0.5, 0.9, 0.95, 0.99, 1].map((share) => quantile(values, share));
  return { count: values.length, p50, p90, p95, p99, max };
}

/** Three significant digits, or every digit before the point; a dash for NaN. */
export function formatFigure(value: number): string {
  if (Number.isNaN(value)) return '-';
  return Math.abs(value) >= 100 ? Math.round(value).toLocaleString('en') : value.toPrecision(3);
}

/** Aligned text: the first `textColumns` to the left, figures to the right. */
export function formatTable(rows: readonly (readonly string[])[], textColumns = 1): string {
  const widths = rows[0].map((_, i) => rows.reduce((widest, row) => Math.max(widest, (row[i] ?? '').length), 0));
  const align = (cell: string, i: number): string =>
    i < textColumns ? cell.padEnd(widths[i]) : cell.padStart(widths[i]);
  return rows.map((row) => row.map(align).join('  ').trimEnd()).join('\n');
}
