/**
 * A model of old data against PostgreSQL's estimates, both read from EXPLAIN on a throwaway server.
 *
 *   npx tsx scripts/bench/changing-data.ts histories [COUNT] [FIRST_SEED] [KIND]
 *   npx tsx scripts/bench/changing-data.ts FOLDER [WORKLOAD]   (default: the folder's test-subplans.sql)
 *
 * The first runs random histories of writes and DDL. The second changes the rows of a data folder in several ways.
 */
import { join } from 'node:path';
import type pg from 'pg';
import { loadDataFolder } from '../../services/harness/data-folder.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import type { Table } from '../../services/query/schema.js';
import { qualifiedName, quoteName } from '../../services/query/schema.js';
import { sqlToQuery } from '../../services/query/sql/parse.js';
import { fromWhereOf } from '../../services/query/to-sql.js';
import { readWorkload } from '../../services/query/workload/read.js';
import { formatFigure, formatTable, percentiles, qError } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { connect, inSnapshot } from '../../services/trainer/database/connection.js';
import { createCounter } from '../../services/trainer/labels/counter.js';
import { train } from '../../services/trainer/train.js';
import { flushCounters } from '../../test/models/trust/history.js';
import type { Measurement, SetupName } from '../../test/models/trust/setups.js';
import { measureHistory, openPlanners, regretOf, SETUPS, withoutLag } from '../../test/models/trust/setups.js';

const HISTORY = { orders: 20_000, steps: 8, queries: 25 };
const HEADER = ['', '', 'count', 'p50', 'p90', 'p95', 'p99', 'over 3x', 'over 30x', 'worst'];

const [source, ...rest] = process.argv.slice(2);
const server = await startLocalServer({ extension: true, settings: { autovacuum: false } });

/** The q-errors under PostgreSQL and under each setup, and how often each setup's is many times PostgreSQL's. */
function summarize(title: string, measurements: readonly Measurement[]): string[][] {
  const figures = (rowsOf: (measurement: Measurement) => number): string[] => {
    const { count, p50, p90, p95, p99 } = percentiles(measurements.map((one) => qError(rowsOf(one), one.truth)));
    return [String(count), ...[p50, p90, p95, p99].map(formatFigure)];
  };
  const rows = [[title, 'PostgreSQL', ...figures(({ postgres }) => postgres)]];
  for (const setup of Object.keys(SETUPS) as SetupName[]) {
    const regrets = measurements.map((one) => regretOf(one, setup));
    const over = (limit: number): number => regrets.filter((regret) => regret > limit).length;
    const share = `${((100 * over(3)) / regrets.length).toFixed(2)}%`;
    const worst = formatFigure(Math.max(...regrets));
    rows.push(['', setup, ...figures(({ rowcast }) => rowcast[setup] ?? Number.NaN), share, String(over(30)), worst]);
  }
  return rows;
}

async function runHistories(scratch: string): Promise<string[][]> {
  const [count, firstSeed, kind] = [Number(rest[0] ?? 30), Number(rest[1] ?? 1000), rest[2]];
  const measurements: Measurement[] = [];
  for (let seed = firstSeed; seed < firstSeed + count; seed++) {
    const url = await server.createDatabase(`history${seed}`);
    measurements.push(...(await measureHistory(url, join(scratch, 'model'), { ...HISTORY, seed, kind })));
  }
  return summarize(`${count} histories`, measurements);
}

interface Scenario {
  readonly title: string;
  /** The share of each table's newest rows that training does not see, and that is inserted afterwards. */
  readonly inserted?: number;
  /** The share of rows that takes all the values of another row, join keys included, but for its own key. */
  readonly updated?: number;
  readonly deleted?: number;
}

const SCENARIOS: readonly Scenario[] = [
  { title: 'unchanged' },
  { title: '5% inserted', inserted: 0.05 },
  { title: '5% updated', updated: 0.05 },
  { title: '5% deleted', deleted: 0.05 },
  { title: '25% inserted', inserted: 0.25 },
];

async function holdBack(client: pg.Client, table: Table, share: number): Promise<void> {
  const age = table.columns.find(({ type }) => type.startsWith('timestamp')) ?? table.columns[0];
  const name = qualifiedName(table);
  const newest = `SELECT ctid FROM ${name} ORDER BY ${quoteName(age.name)} DESC NULLS LAST LIMIT ${Math.round(share * table.rows)}`;
  await client.query(`CREATE TEMP TABLE later${table.oid} (LIKE ${name});
    WITH cut AS (DELETE FROM ${name} WHERE ctid = ANY (ARRAY(${newest})) RETURNING *) INSERT INTO later${table.oid} TABLE cut`);
}

async function change(client: pg.Client, table: Table, { inserted, updated, deleted }: Scenario): Promise<void> {
  const name = qualifiedName(table);
  if (inserted) await client.query(`INSERT INTO ${name} TABLE later${table.oid}`);
  if (deleted) await client.query(`DELETE FROM ${name} WHERE random() < ${deleted}`);
  if (!updated) return;
  const columns = table.columns.filter((column) => !table.uniqueKeys.flat().includes(column.name));
  const assignments = columns.map((column) => `${quoteName(column.name)} = donor.${quoteName(column.name)}`);
  const drawn = `(SELECT ctid AS place, row_number() OVER (ORDER BY random()) AS rank, * FROM ${name} WHERE random() < ${updated})`;
  await client.query(`WITH donor AS ${drawn}, target AS ${drawn}
    UPDATE ${name} t SET ${assignments} FROM donor JOIN target USING (rank) WHERE t.ctid = target.place`);
}

/** Measures the workload's joins before and after ANALYZE, since autovacuum runs none for 5% of a table. */
async function runScenario(scenario: Scenario, url: string, model: string): Promise<string[][]> {
  const { statements } = await readWorkload(rest[0] ?? join(source, 'test-subplans.sql'));
  const client = await connect(url);
  const { tables } = await inSnapshot(url, readSchema);
  for (const table of scenario.inserted ? tables : []) await holdBack(client, table, scenario.inserted ?? 0);
  await flushCounters(client);
  if (scenario.inserted) await client.query('VACUUM FULL ANALYZE');
  await train({ db: url, out: model });
  await client.query('SELECT setseed(0.5)');
  for (const table of tables) await change(client, table, scenario);
  await flushCounters(client);

  const joins = await inSnapshot(url, async (reader) => {
    const schema = await readSchema(reader);
    const counter = createCounter(reader, schema);
    const counted: { from: string; truth?: number }[] = [];
    for (const query of statements.map(({ sql }) => sqlToQuery(sql, schema))) {
      if (query.tables.length === 1) continue;
      const from = fromWhereOf(query, undefined, schema).replace(/^\s*FROM/, '');
      counted.push({ from, truth: await counter.countQuery(query) });
    }
    return counted;
  });
  const rows: string[][] = [];
  for (const isAnalyzed of [false, true]) {
    if (isAnalyzed) await client.query('ANALYZE');
    const planners = await openPlanners(url, model, withoutLag);
    const measurements: Measurement[] = [];
    for (const { from, truth } of joins) measurements.push(await planners.measure(from, truth));
    await planners.close();
    rows.push(...summarize(`${scenario.title}${isAnalyzed ? ', ANALYZE' : ''}`, measurements));
  }
  await client.end();
  return rows;
}

async function runFolder(scratch: string): Promise<string[][]> {
  const rows: string[][] = [];
  for (const [index, scenario] of SCENARIOS.entries()) {
    const url = await server.createDatabase(`scenario${index}`);
    await loadDataFolder(source, url);
    rows.push(...(await runScenario(scenario, url, join(scratch, 'model'))));
  }
  return rows;
}

try {
  const rows = await inOpenFolder(source === 'histories' ? runHistories : runFolder);
  console.log(formatTable([HEADER, ...rows], 2));
} finally {
  await server.stop();
}
