/**
 * How many plannings get their counts on a busy machine, at default settings, from the moment that the daemon is
 * ready; and what a daemon that hangs then costs.
 *
 *   npx tsx scripts/bench/planning-busy.ts (FOLDER | --db URL --workload FILE) [--model FILE|KIND] [--starts N]
 *     [--plannings N] [--loops N]
 */
import { spawn } from 'node:child_process';
import { availableParallelism } from 'node:os';
import { parseArgs } from 'node:util';
import { formatFigure, formatTable, quantile } from '../../services/support/figures.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import type { Planned, PlanningWorkload } from './planning-workload.js';
import { plan, WORKLOAD_OPTIONS, withNewConstants, withWorkload } from './planning-workload.js';
import { serveModel } from './served-database.js';

const FIRST = 60;
const HUNG_PLANNINGS = 60;

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    ...WORKLOAD_OPTIONS,
    starts: { type: 'string', default: '5' },
    plannings: { type: 'string', default: '300' },
    loops: { type: 'string', default: String(4 * availableParallelism()) },
  },
});
const random = new Random(1);

/** A new daemon and a new session. The daemon is stopped by a signal for the last plannings. */
async function runOnce({ url, model, statements }: PlanningWorkload): Promise<Record<'served' | 'hung', Planned[]>> {
  const client = await connect(url);
  const daemon = await serveModel(model, '127.0.0.1:0', []);
  const planMany = async (count: number): Promise<Planned[]> => {
    const planned: Planned[] = [];
    while (planned.length < count) planned.push(await plan(client, withNewConstants(random.pick(statements), random)));
    return planned;
  };
  try {
    await client.query(`LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.mode = on`);
    const served = await planMany(Number(values.plannings));
    process.kill(daemon.pid, 'SIGSTOP');
    return { served, hung: await planMany(HUNG_PLANNINGS) };
  } finally {
    process.kill(daemon.pid, 'SIGCONT');
    await Promise.all([client.end(), daemon.stop()]);
  }
}

function summarize(title: string, planned: readonly Planned[]): string[] {
  const outcomes = new Map<string | undefined, number>();
  for (const { rowcast } of planned) outcomes.set(rowcast?.Outcome, (outcomes.get(rowcast?.Outcome) ?? 0) + 1);
  const share = (100 * (outcomes.get('answered') ?? 0)) / planned.length;
  const asking = planned.map(({ rowcast }) => rowcast?.Time ?? 0);
  const times = [0.5, 0.99, 1].map((level) => formatFigure(quantile(asking, level)));
  return [title, [...outcomes].map(([name, count]) => `${count} ${name}`).join(', '), `${share.toFixed(1)}%`, ...times];
}

await withWorkload(values, positionals[0], async (workload) => {
  // Each loop ends by itself when this process does.
  const loop = `while kill -0 ${process.pid}; do i=0; while [ $i -lt 100000 ]; do i=$((i + 1)); done; done`;
  const loops = Array.from({ length: Number(values.loops) }, () => spawn('sh', ['-c', loop], { stdio: 'ignore' }));
  const runs: Awaited<ReturnType<typeof runOnce>>[] = [];
  try {
    while (runs.length < Number(values.starts)) runs.push(await runOnce(workload));
  } finally {
    for (const child of loops) child.kill();
  }
  const first = runs.map(({ served }) => served.slice(0, FIRST));
  const answered = (planned: Planned[]): number => planned.filter(({ rowcast }) => rowcast?.Used).length;
  const rows = [
    ['plannings', 'outcomes', 'answered', 'asking p50', 'p99', 'max'],
    summarize(`first ${FIRST} after /ready`, first.flat()),
    summarize('  in the worst start', first.toSorted((a, b) => answered(a) - answered(b))[0]),
    summarize(
      'all',
      runs.flatMap(({ served }) => served),
    ),
    summarize(
      'daemon hung',
      runs.flatMap(({ hung }) => hung),
    ),
  ];
  console.log(`${formatTable(rows, 2)}\n${values.loops} busy loops. Times are in milliseconds.`);
});
