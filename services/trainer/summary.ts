import { formatFigure, formatTable } from '../support/figures.js';
import type { TrainResult } from './train.js';

export function formatTrainResult({ file, kind, bytes, seconds, heldOut }: TrainResult): string {
  const wrote = `Wrote ${file}: ${kind}, ${(bytes / 1e6).toFixed(2)} MB, in ${seconds.toFixed(1)} s.`;
  if (heldOut.length === 0) return wrote;
  const rows = heldOut.flatMap(({ subplans, model, postgres }) =>
    [model, postgres].map(({ count, p50, p90, p95, p99 }, i) => [
      subplans,
      i === 0 ? kind : 'PostgreSQL',
      String(count),
      ...[p50, p90, p95, p99].map(formatFigure),
    ]),
  );
  return `${wrote}\n\n${formatTable([['held-out q-error', '', 'count', 'p50', 'p90', 'p95', 'p99'], ...rows], 2)}`;
}
