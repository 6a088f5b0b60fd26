/**
 * Exact labels for every sub-plan of a workload, beside COUNT(*) on a random sample of the same sub-plans.
 *
 *   npx tsx scripts/bench/labels.ts FOLDER [--db URL] [--workload FILE] [--sample N] [--timeout SECONDS]
 *
 * Without --db it loads the folder into a throwaway server. The workload is the folder's train.sql by default.
 * A COUNT(*) that times out counts as the timeout, so the ratios are lower bounds.
 */
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { subBlock } from '../../services/query/block.js';
import { subplansOfBlock } from '../../services/query/subplans.js';
import { fromBlock, toBlock } from '../../services/query/to-block.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { inChosenDatabase } from '../../services/research/scenarios/database.js';
import { usableStatements } from '../../services/research/scenarios/schema.js';
import { formatFigure, formatTable } from '../../services/support/figures.js';
import { packagePath } from '../../services/support/package-files.js';
import { Random } from '../../services/support/random.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { attempt } from '../../services/trainer/database/connection.js';

const { createCounter }: typeof import('../../services/trainer/labels/counter.js') = await import(
  packagePath('dist', 'trainer', 'labels', 'counter.js')
);

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    db: { type: 'string' },
    workload: { type: 'string' },
    sample: { type: 'string', default: '200' },
    timeout: { type: 'string', default: '10' },
  },
});
const [folder] = positionals;
if (!folder) throw new Error('Give a data folder that holds train.sql.');

async function timed<T>(work: () => Promise<T>): Promise<[result: T, milliseconds: number]> {
  const started = performance.now();
  return [await work(), performance.now() - started];
}

const progress = console.error;
await inChosenDatabase({ db: values.db, data: values.db ? undefined : folder, progress }, async (client) => {
  await client.query("SET LOCAL work_mem = '256MB'; SET LOCAL max_parallel_workers_per_gather = 0");
  const schema = await readSchema(client);
  const statements = await usableStatements(values.workload ?? join(folder, 'train.sql'), schema, progress);
  const blocks = statements.map(({ query }) => toBlock(schema, query));

  const counter = createCounter(client, schema);
  const [, readingMs] = await timed(() => counter.preload(blocks));
  const [labels, countingMs] = await timed(async () => {
    const all = [];
    for (const block of blocks) {
      const { sets } = subplansOfBlock(block);
      all.push(...(await counter.countSubplans(block, sets)).map((rows, i) => ({ block, set: sets[i], rows })));
    }
    return all;
  });

  const sample = new Random(1).shuffled(labels).slice(0, Number(values.sample));
  const pushedDown = createCounter(client, schema, 0);
  let [plainMs, groupedMs, timeouts] = [0, 0, 0];
  await client.query(`SET LOCAL statement_timeout = ${Number(values.timeout) * 1000}`);
  for (const { block, set, rows } of sample) {
    const part = subBlock(block, set);
    const sql = queryToSql(fromBlock(schema, part), undefined, schema);
    const [plain, ownMs] = await timed(() => attempt(client, () => client.query(sql)));
    const [grouped, pushedMs] = await timed(() => pushedDown.count(part));
    if (plain instanceof Error) timeouts++;
    if (grouped !== rows || (!(plain instanceof Error) && Number(plain.rows[0].count) !== rows)) {
      throw new Error(`The counts differ for ${sql}`);
    }
    plainMs += ownMs;
    groupedMs += pushedMs;
  }

  const row = (method: string, subplans: number, milliseconds: number): string[] => [
    method,
    String(subplans),
    ...[milliseconds / 1000, milliseconds / subplans, plainMs / sample.length / (milliseconds / subplans)].map(
      formatFigure,
    ),
  ];
  console.log(
    formatTable([
      ['method', 'sub-plans', 'seconds', 'ms each', 'times faster'],
      row('COUNT(*)', sample.length, plainMs),
      row('GROUP BY before each join', sample.length, groupedMs),
      row('in memory, with reading the tables', labels.length, readingMs + countingMs),
      row('in memory, once read', labels.length, countingMs),
    ]),
  );
  console.log(`${timeouts} COUNT(*) statements timed out. All the others agree with both methods.`);
});
