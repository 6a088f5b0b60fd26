/**
 * Trains a neural kind on a data folder's train.sql, and prints the time and memory that took, the q-error on the joins
 * of test-subplans.sql, and the time to estimate all sub-plans of test.sql's statements and of nine-table joins.
 *
 *   npx tsx scripts/bench/neural.ts FOLDER URL [--kind KIND] [--set NAME=VALUE]... [--out FILE | --model FILE]
 *
 * URL is a database that holds the folder. With --model, training is skipped.
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type { Model } from '../../dist/models/model.js';
import { loadModel } from '../../dist/models/model.js';
import type { Query } from '../../dist/query/query.js';
import { loadParser, sqlToQuery } from '../../dist/query/sql/parse.js';
import { readWorkload } from '../../dist/query/workload/read.js';
import { formatFigure, formatTable, percentiles, qError } from '../../dist/support/figures.js';
import { Random } from '../../dist/support/random.js';
import { train } from '../../dist/trainer/train.js';
import { parseWorkload } from '../../dist/trainer/workload-queries.js';
import { inOpenFolder } from '../../services/support/open-folder.js';

const LARGE_JOIN = 9;
const LARGE_JOINS = 200;
const ROUNDS = 20;
const random = new Random(1);

/** Nine tables on one key, which is the most sub-plans that nine tables can have, with the workload's filters. */
function star({ schema }: Model, workload: readonly Query[]): Query {
  const centre = random.pick(schema.joins).left;
  const keys = schema.joins
    .filter(({ left, right }) => [left, right].some((key) => JSON.stringify(key) === JSON.stringify(centre)))
    .flatMap(({ left, right }) => [left, right]);
  const chosen = Array.from({ length: LARGE_JOIN }, () => random.pick(keys));
  const uses = workload.flatMap((query) => query.tables);
  const tables = chosen.map(({ table }, i) => {
    const { schema: namespace, name } = schema.tables[table];
    const filters = random.pick(uses.filter((use) => use.name === name))?.filters ?? [];
    return { alias: `t${i}`, schema: namespace, name, filters };
  });
  const joins = chosen.slice(1).flatMap(({ columns }, i) =>
    columns.map((column, c) => ({
      left: { table: 0, column: chosen[0].columns[c] },
      right: { table: i + 1, column },
    })),
  );
  return { tables, joins };
}

function milliseconds(model: Model, queries: readonly Query[]): number[] {
  return queries.map((query) => {
    const started = performance.now();
    model.estimate(query);
    return performance.now() - started;
  });
}

const { values: flags, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    kind: { type: 'string', default: 'seconcdf-mscn' },
    set: { type: 'string', multiple: true, default: [] },
    out: { type: 'string' },
    model: { type: 'string' },
  },
});
const [folder, db] = positionals;

const model = await inOpenFolder(async (scratch) => {
  if (flags.model) return loadModel(flags.model);
  const settings = Object.fromEntries(flags.set.map((each) => each.split('=')));
  const out = flags.out ?? join(scratch, 'model.rowcast');
  const progress = (message: string): void => console.error(`${formatFigure(performance.now() / 1000)} s  ${message}`);
  const { seconds, bytes } = await train({
    db,
    out,
    kind: flags.kind,
    workload: join(folder, 'train.sql'),
    settings,
    progress,
  });
  const megabytes = [process.resourceUsage().maxRSS * 1024, bytes].map((size) => formatFigure(size / 1e6));
  console.log(`Training: ${formatFigure(seconds)} s, ${megabytes[0]} MB at most, a file of ${megabytes[1]} MB`);
  return loadModel(out);
});

const measures: [string, number[]][] = [];
await loadParser();
if (existsSync(join(folder, 'test-subplans.sql'))) {
  const { statements } = await readWorkload(join(folder, 'test-subplans.sql'));
  const joins = statements
    .map(({ sql, count }) => ({ query: sqlToQuery(sql, model.schema), count: Number(count) }))
    .filter(({ query }) => query.tables.length > 1);
  measures.push(['join q-error', joins.map(({ query, count }) => qError(model.rows(query), count))]);
}
const workload = (await parseWorkload(join(folder, 'test.sql'), model.schema)).flatMap(({ query }) => query ?? []);
const stars = (): Query[] => Array.from({ length: LARGE_JOINS }, () => star(model, workload));
const repeated = Array.from({ length: ROUNDS }, () => workload).flat();
milliseconds(model, [...stars(), ...repeated]);
measures.push(['test.sql, ms', milliseconds(model, repeated)]);
measures.push(['nine tables in a new shape, ms', milliseconds(model, stars())]);
measures.push(['nine tables again, ms', stars().map((query) => milliseconds(model, [query, query])[1])]);

console.log(`Engine: ${model.estimator.engine}`);
const rows = measures.map(([name, values]) => {
  const { count, p50, p90, p95, p99 } = percentiles(values);
  return [name, `${count}`, ...[p50, p90, p95, p99].map(formatFigure)];
});
console.log(formatTable([['', 'count', 'p50', 'p90', 'p95', 'p99'], ...rows]));
