/**
 * The exact counts that `rowcast bench` makes for a workload, beside COUNT(*) on a random sample of the same sub-plans.
 *
 *   npx tsx scripts/bench/exact-counts.ts --db URL --workload FILE [--queries N] [--sample N] [--timeout SECONDS]
 *
 * The server needs the extension. A COUNT(*) that times out counts as the timeout, so the ratio is a lower bound.
 */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { EXACT } from '../../services/harness/bench/records.js';
import { readWorkloads } from '../../services/harness/bench/workloads.js';
import { formatFigure, formatTable } from '../../services/support/figures.js';
import { packagePath } from '../../services/support/package-files.js';
import { Random } from '../../services/support/random.js';
import { attempt, inSnapshot } from '../../services/trainer/database/connection.js';

const built = (file: string): Promise<never> => import(packagePath('dist', 'harness', 'bench', file)) as Promise<never>;
const { Session }: typeof import('../../services/harness/bench/session.js') = await built('session.js');
const { CountCache }: typeof import('../../services/harness/bench/exact/count-cache.js') =
  await built('exact/count-cache.js');
const { ExactSource }: typeof import('../../services/harness/bench/exact/exact-source.js') =
  await built('exact/exact-source.js');

const { values } = parseArgs({
  options: {
    db: { type: 'string' },
    workload: { type: 'string' },
    queries: { type: 'string' },
    sample: { type: 'string', default: '100' },
    timeout: { type: 'string', default: '10' },
  },
});
if (!values.workload) throw new Error('Give --workload FILE.');
const [url, progress] = [values.db, console.error];
const queries = values.queries === undefined ? undefined : Number(values.queries);
const [{ statements }] = await readWorkloads({ workloads: [values.workload], queries, seed: 1, progress });

const source = new ExactSource();
const session = await Session.open({ name: 'default', url }, 60_000, true);
for (const { sql } of statements) await session.inSnapshot(() => session.plan({ name: EXACT, source }, sql));
await session.close();

const folder = mkdtempSync(join(tmpdir(), 'rowcast-counts-'));
const cache = new CountCache(join(folder, 'counts'), progress);
async function countAll(): Promise<number> {
  const started = performance.now();
  await source.countAll({ url, cache, timeoutMs: 60_000, budgetMs: Infinity, progress });
  return performance.now() - started;
}
const [freshMs, cachedMs] = [await countAll(), await countAll()];
const megabytes = process.resourceUsage().maxRSS / 1024;
rmSync(folder, { recursive: true });

const sample = new Random(1).shuffled([...source.counts]).slice(0, Number(values.sample));
let [plainMs, timeouts] = [0, 0];
await inSnapshot(url, async (client) => {
  await client.query(`SET LOCAL statement_timeout = ${Number(values.timeout) * 1000}`);
  for (const [sql, rows] of sample) {
    const started = performance.now();
    const plain = await attempt(client, () => client.query(sql));
    plainMs += performance.now() - started;
    if (plain instanceof Error && !/timeout/.test(plain.message)) throw plain;
    if (plain instanceof Error) timeouts++;
    else if (Number(plain.rows[0].count) !== rows) throw new Error(`The counts differ for ${sql}`);
  }
});

const row = (method: string, subplans: number, ms: number): string[] => [
  method,
  String(subplans),
  ...[ms / 1000, ms / subplans, plainMs / sample.length / (ms / subplans)].map(formatFigure),
];
console.log(
  formatTable([
    ['method', 'sub-plans', 'seconds', 'ms each', 'times faster'],
    row('COUNT(*)', sample.length, plainMs),
    row('rowcast bench', source.counts.size, freshMs),
    row('rowcast bench, from its cache', source.counts.size, cachedMs),
  ]),
);
console.log(
  `${timeouts} COUNT(*) statements timed out, and all the others agree. Peak memory: ${Math.round(megabytes)} MB.`,
);
