/**
 * Planning time with and without Rowcast, daemon included: for a data folder's test.sql, and for its statements grown
 * to nine tables.
 *
 *   npx tsx scripts/bench/planning.ts FOLDER [--db URL] [--model FILE]... [--rounds N] [--tcp]
 *
 * Without --db it loads the folder into a throwaway server; without --model it trains the default kind. With a kind's
 * name in place of a file, it trains that kind on train.sql.
 */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import type pg from 'pg';
import { loadDataFolder } from '../../services/harness/data-folder.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { loadModel } from '../../services/models/model.js';
import type { Query } from '../../services/query/query.js';
import { allTables } from '../../services/query/query.js';
import type { Schema } from '../../services/query/schema.js';
import { findTable } from '../../services/query/schema.js';
import { sqlToQuery } from '../../services/query/sql/parse.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { readWorkload } from '../../services/query/workload/read.js';
import { formatFigure, formatTable, quantile } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import { serveModel, trainModel } from './served-database.js';

const LARGE_JOIN = 9;
const WARM_UP_ROUNDS = 10;

const random = new Random(1);

/** Moves each time by up to a day and each whole-number bound by up to 2, so that no cache knows the statement. */
function withFreshConstants(sql: string): string {
  const moved = (time: string): string =>
    new Date(Date.parse(`${time}Z`) + 1000 * random.below(86_400)).toISOString().slice(0, 19).replace('T', ' ');
  return sql
    .replace(/\d{4}-\d\d-\d\d \d\d:\d\d:\d\d/g, moved)
    .replace(/<= (\d+)\b(?!\.)/g, (_, bound) => `<= ${Number(bound) + random.below(3)}`);
}

/** Adds tables along the schema's joins. Each has the filters of some statement's use of that table. */
function grow(query: Query, schema: Schema, workload: readonly Query[]): Query {
  const [tables, joins] = [[...query.tables], [...query.joins]];
  const ends = schema.joins.flatMap(({ left, right }) => [
    [left, right],
    [right, left],
  ]);
  const uses = workload.flatMap((other) => other.tables);
  while (tables.length < LARGE_JOIN) {
    const from = random.below(tables.length);
    const [near, far] = random.pick(ends);
    const { schema: namespace, name } = schema.tables[far.table];
    if (near.table !== findTable(schema, tables[from].name, tables[from].schema)) continue;
    const filters = random.pick(uses.filter((use) => use.name === name))?.filters ?? [];
    for (const [i, column] of near.columns.entries()) {
      joins.push({ left: { table: from, column }, right: { table: tables.length, column: far.columns[i] } });
    }
    tables.push({ alias: `added${tables.length}`, schema: namespace, name, filters });
  }
  return { ...query, tables, joins };
}

async function explain(client: pg.Client, sql: string): Promise<{ ms: number; rowcast: Record<string, number> }> {
  const [plan] = (await client.query(`EXPLAIN (SUMMARY, FORMAT JSON) ${sql}`)).rows[0]['QUERY PLAN'];
  if (plan.Rowcast && !plan.Rowcast.Used) throw new Error(`Rowcast was not used (${plan.Rowcast.Reason}): ${sql}`);
  return { ms: plan['Planning Time'], rowcast: plan.Rowcast };
}

/** Each statement is planned by both sessions, in a random order. */
async function measure(native: pg.Client, bridged: pg.Client, statements: string[], rounds: number): Promise<string[]> {
  const [off, on, asking, counts]: number[][] = [[], [], [], []];
  for (let round = -Math.min(WARM_UP_ROUNDS, rounds); round < rounds; round++) {
    for (const sql of random.shuffled(statements).map(withFreshConstants)) {
      for (const client of random.shuffled([native, bridged])) {
        const { ms, rowcast } = await explain(client, sql);
        if (round < 0) continue;
        (rowcast ? on : off).push(ms);
        if (rowcast) asking.push(rowcast.Time);
        if (rowcast) counts.push(rowcast.Counts);
      }
    }
  }
  const [nativeMs, bridgedMs] = [quantile(off, 0.5), quantile(on, 0.5)];
  const times = [
    nativeMs,
    quantile(off, 0.99),
    bridgedMs,
    quantile(on, 0.99),
    bridgedMs / nativeMs,
    bridgedMs - nativeMs,
  ];
  return [...times, quantile(asking, 0.5), quantile(asking, 0.99), quantile(counts, 0.5)].map(formatFigure);
}

async function benchModel(
  url: string,
  model: string,
  listen: string,
  workload: string,
  rounds: number,
): Promise<string[][]> {
  const { kind, schema } = await loadModel(model);
  const statements = (await readWorkload(workload)).statements.map(({ sql }) => sql);
  const queries = statements.map((sql) => sqlToQuery(sql, schema));
  const large = queries
    .map((query) => grow(query, schema, queries))
    .map((query) => queryToSql(query, allTables(query), schema));
  const daemon = await serveModel(model, listen);
  const [native, bridged] = [await connect(url), await connect(url)];
  try {
    await bridged.query(`LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.timeout = '10s';
      SET rowcast.mode = on`);
    return [
      [kind, 'test.sql', ...(await measure(native, bridged, statements, rounds))],
      [kind, `${LARGE_JOIN} tables`, ...(await measure(native, bridged, large, Math.ceil(rounds / 20)))],
    ];
  } finally {
    await Promise.all([native.end(), bridged.end(), daemon.stop()]);
  }
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    db: { type: 'string' },
    model: { type: 'string', multiple: true, default: ['synopsis'] },
    rounds: { type: 'string', default: '40' },
    tcp: { type: 'boolean' },
  },
});
const [data] = positionals;
if (!data) throw new Error('Give a data folder that holds test.sql.');

const settings = { jit: false, max_parallel_workers_per_gather: 0 };
const server = values.db ? undefined : await startLocalServer({ extension: true, settings });
const url = values.db ?? ((await server?.createDatabase('data')) as string);
try {
  if (server) await loadDataFolder(data, url);
  const rows = await inOpenFolder(async (folder) => {
    const measured: string[][] = [];
    for (const given of values.model) {
      const flags = ['--kind', given, '--workload', join(data, 'train.sql')];
      const model = existsSync(given) ? given : await trainModel(url, join(folder, 'model.rowcast'), flags);
      const listen = values.tcp ? '127.0.0.1:0' : join(folder, 'socket');
      measured.push(...(await benchModel(url, model, listen, join(data, 'test.sql'), Number(values.rounds))));
    }
    return measured;
  });
  const titles = ['native p50', 'p99', 'Rowcast p50', 'p99', 'ratio', 'added', 'of it asking p50', 'p99', 'counts p50'];
  console.log(formatTable([['model', 'statements', ...titles], ...rows], 2));
  console.log('Times are in milliseconds.');
} finally {
  await server?.stop();
}
