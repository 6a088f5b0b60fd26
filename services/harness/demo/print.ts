/** The demo's scenes as text. */
import { adviceText } from '../../advice/index.js';
import { formatStatus, terminalWidth } from '../../operations/status/print.js';
import { formatTable } from '../../support/figures.js';
import { formatTime } from '../bench/print.js';
import type { Scenes } from './demo.js';
import type { FirstCall } from './first-calls.js';
import type { PlanFlip } from './plan-flip.js';

const LISTED = 5;

function rowsOf({ auto, postgres }: FirstCall): string {
  if (!auto.result || !postgres.result) return auto.error ?? 'not compared';
  return auto.result.hash === postgres.result.hash ? 'equal' : 'different';
}

function formatFirstCalls(calls: readonly FirstCall[]): string {
  const total = (arm: 'postgres' | 'auto'): string => formatTime(calls.reduce((sum, one) => sum + one[arm].ms, 0));
  const table = formatTable([
    ['line', 'PostgreSQL', 'auto', 'rows'],
    ...calls.map((one) => [String(one.line), formatTime(one.postgres.ms), formatTime(one.auto.ms), rowsOf(one)]),
    ['all', total('postgres'), total('auto'), ''],
  ]);
  return `1. First calls. Mode auto replaces a plan that runs far past its estimates, while it runs.\n\n${table}`;
}

function formatPlanFlip({ postgres, auto }: PlanFlip): string {
  const rows = Object.entries({ PostgreSQL: postgres, auto }).map(([arm, { beforeMs, firstAfterMs, laterMs }]) => [
    arm,
    ...[beforeMs, firstAfterMs, laterMs].map((ms) => formatTime(ms)),
  ]);
  return (
    '2. A plan flip. ANALYZE sees two queues while they are empty, and a quick statement gets a new plan.\n\n' +
    formatTable([['', 'before', 'first call after', 'later calls'], ...rows])
  );
}

export function formatScenes({ firstCalls, planFlip, status, advice }: Scenes): string {
  return [
    formatFirstCalls(firstCalls),
    formatPlanFlip(planFlip),
    `$ rowcast status\n${formatStatus(status, { limit: LISTED, width: terminalWidth() })}`,
    `3. Causes and lasting fixes, which need no Rowcast.\n\n$ rowcast advise --workload slow.sql\n${adviceText(advice)}`,
  ].join('\n\n');
}
