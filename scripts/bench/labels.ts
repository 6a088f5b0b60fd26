/**
 * Every way that Rowcast has to count exactly, on the sub-plans of one workload. The slow ways get a random sample.
 *
 *   npx tsx scripts/bench/labels.ts FOLDER|--db URL [--workload FILE] [--sample N] [--timeout SECONDS] [--whole]
 *
 * A folder is loaded into a throwaway server, and its train.sql is the default workload. --whole counts whole
 * statements only, as a study does. A COUNT(*) that times out counts as the timeout. CPU time is this process's and
 * the whole server's.
 */
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { serverCpuMs } from '../../services/harness/bench/stream/cpu.js';
import { subBlock } from '../../services/query/block.js';
import { allTables } from '../../services/query/query.js';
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
import type { Counter } from '../../services/trainer/labels/counter.js';

const built = (file: string): Promise<never> => import(packagePath('dist', file)) as Promise<never>;
const { createCounter }: typeof import('../../services/trainer/labels/counter.js') =
  await built('trainer/labels/counter.js');
const { createStudyCounter }: typeof import('../../services/research/star-counter.js') =
  await built('research/star-counter.js');
const { BlockReader }: typeof import('../../services/harness/bench/exact/block-reader.js') = await built(
  'harness/bench/exact/block-reader.js',
);
const { SubplanCounter }: typeof import('../../services/harness/bench/exact/subplan-counter.js') = await built(
  'harness/bench/exact/subplan-counter.js',
);

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    db: { type: 'string' },
    workload: { type: 'string' },
    sample: { type: 'string', default: '200' },
    timeout: { type: 'string', default: '10' },
    whole: { type: 'boolean' },
  },
});
const [folder] = positionals;
if (!folder && !(values.db && values.workload)) throw new Error('Give a data folder, or --db and --workload.');

const progress = console.error;
await inChosenDatabase({ db: values.db, data: values.db ? undefined : folder, progress }, async (client) => {
  await client.query("SET LOCAL work_mem = '256MB'; SET LOCAL max_parallel_workers_per_gather = 0");
  const schema = await readSchema(client);
  const statements = await usableStatements(values.workload ?? join(folder, 'train.sql'), schema, progress);
  const blocks = statements.map(({ query }) => toBlock(schema, query));
  const work = blocks.map((block) => ({
    block,
    sets: values.whole ? [allTables(block)] : subplansOfBlock(block).sets,
  }));

  const rows = [['method', 'sub-plans', 'ms each', 'CPU ms each']];
  const cpuMs = async (): Promise<number> => {
    const { user, system } = process.cpuUsage();
    return (user + system) / 1000 + ((await serverCpuMs(client)) ?? Number.NaN);
  };
  async function measure<T>(
    method: string,
    items: readonly T[],
    count: (item: T) => Promise<(number | undefined)[]>,
  ): Promise<(number | undefined)[]> {
    const [cpuBefore, started] = [await cpuMs(), performance.now()];
    const counts: (number | undefined)[] = [];
    for (const item of items) counts.push(...(await count(item)));
    const figures = [performance.now() - started, (await cpuMs()) - cpuBefore];
    rows.push([method, String(counts.length), ...figures.map((ms) => formatFigure(ms / counts.length))]);
    return counts;
  }
  async function inMemory(name: string, counter: Counter): Promise<(number | undefined)[]> {
    let reading: Promise<void> | undefined;
    const count = async ({ block, sets }: (typeof work)[number]): Promise<number[]> => {
      reading ??= counter.preload(blocks);
      return reading.then(() => counter.countSubplans(block, sets));
    };
    const counts = await measure(`${name}, with reading the tables`, work, count);
    await measure(`${name}, once read`, work, count);
    return counts;
  }
  function check(method: string, counts: readonly (number | undefined)[], expected: readonly unknown[]): void {
    if (counts.some((count, i) => count !== undefined && count !== expected[i])) throw new Error(`${method} differs.`);
    const missing = counts.filter((count) => count === undefined).length;
    if (missing > 0) progress(`${method} gave up on ${missing} sub-plans.`);
  }

  const labels = await inMemory("the trainer's", createCounter(client, schema));
  check("The study's counter", await inMemory("the study's", createStudyCounter(client, schema)), labels);

  const subplans = work.flatMap(({ block, sets }) => sets.map((set) => ({ block, set })));
  const random = new Random(1);
  const sample = random.shuffled([...subplans.keys()]).slice(0, Number(values.sample));
  const partOf = (i: number): (typeof blocks)[number] => subBlock(subplans[i].block, subplans[i].set);

  // The bench's counter reads each statement's rows anew, so it gets whole statements.
  const reader = new BlockReader(client, async (text) => (await client.query({ text, rowMode: 'array' })).rows[0]);
  const drawn = random.shuffled(work).slice(0, Number(values.sample));
  const byBench = await measure("the bench's, with reading the rows", drawn, async ({ block, sets }) => {
    const counter = new SubplanCounter(await reader.read(fromBlock(schema, block), allTables(block)));
    return sets.map((set) => counter.count(set));
  });
  check(
    "The bench's counter",
    byBench,
    drawn.flatMap(({ block }) => labels.filter((_, i) => subplans[i].block === block)),
  );

  await client.query(`SET LOCAL statement_timeout = ${Number(values.timeout) * 1000}`);
  const pushedDown = createCounter(client, schema, 0);
  const methods = {
    'GROUP BY before each join': (i: number) => pushedDown.count(partOf(i)),
    'COUNT(*)': async (i: number) =>
      Number((await client.query(queryToSql(fromBlock(schema, partOf(i)), undefined, schema))).rows[0].count),
  };
  for (const [method, count] of Object.entries(methods)) {
    const counts = await measure(method, sample, async (i) => {
      const counted = await attempt(client, () => count(i));
      return [counted instanceof Error ? undefined : counted];
    });
    check(
      method,
      counts,
      sample.map((i) => labels[i]),
    );
  }
  console.log(formatTable(rows));
});
