/**
 * Mode auto with constants that change from run to run, and on statements that have nothing to gain. A session without
 * Rowcast and one in auto run each execution in a random order, at PostgreSQL's default settings. Times are the client's.
 *
 *   npx tsx scripts/bench/auto-constants.ts
 */
import { join } from 'node:path';
import type pg from 'pg';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { formatTable } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import { serveModel, trainModel } from './served-database.js';

const LEARNING_RUNS = 40;

/** A user-written function hides a filter from models and probes alike, so the guard has only its own means. */
const TABLES = `
  SELECT setseed(0.5);
  CREATE FUNCTION band(n integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN n % 4; END';
  CREATE TABLE ticket (id integer PRIMARY KEY, team integer, queue integer, area integer, owner integer);
  INSERT INTO ticket SELECT i, i % 800, i % 12, i % 12, (random() * 4000)::integer FROM generate_series(1, 12000) i;
  CREATE TABLE team AS SELECT i AS team, i % 9 AS tier FROM generate_series(0, 799) i;
  CREATE TABLE event (id integer PRIMARY KEY, device integer, level integer);
  INSERT INTO event SELECT i, CASE WHEN i < 6000 THEN 0 ELSE 1 + i % 50 END, i % 1000 FROM generate_series(1, 300000) i;
  CREATE INDEX ON event (device);
  CREATE TABLE tally (total bigint);
  VACUUM ANALYZE`;

interface Case {
  readonly name: string;
  readonly sql: string;
  readonly values: (random: Random, run: number) => number[];
  readonly isPrepared?: boolean;
  readonly settledRuns: number;
  /** Puts the runs into groups that are reported apart. */
  readonly groupOf?: (values: readonly number[]) => string;
}

const MISJUDGED =
  'FROM ticket t LEFT JOIN team m USING (team) WHERE band(queue) = $1 AND band(area) = $1 AND owner > $2';
const misjudged = { values: (random: Random) => [random.below(4), random.below(2000)], settledRuns: 60 };
const latest = {
  sql: 'SELECT * FROM event WHERE device = $1 ORDER BY id DESC LIMIT 5',
  values: (random: Random, run: number) => [run % 4 === 0 ? 0 : 1 + random.below(50)],
  groupOf: ([device]: readonly number[]) => (device === 0 ? ': the dear value' : ': the cheap values'),
  settledRuns: 400,
};

const CASES: readonly Case[] = [
  { name: 'a misjudged join', sql: `SELECT sum(tier) ${MISJUDGED}`, ...misjudged },
  { name: 'the same, prepared', sql: `SELECT max(tier) ${MISJUDGED}`, ...misjudged, isPrepared: true },
  { name: 'the same, in a write', sql: `INSERT INTO tally SELECT sum(tier) ${MISJUDGED}`, ...misjudged },
  { name: 'LIMIT', ...latest },
  { name: 'LIMIT, prepared', ...latest, sql: latest.sql.replace('*', 'id, level'), isPrepared: true },
  {
    name: 'nothing to gain: an index range',
    sql: 'SELECT sum(level) FROM event WHERE id BETWEEN $1 AND $1 + 100',
    values: (random) => [random.below(200_000)],
    settledRuns: 6000,
  },
  {
    name: 'nothing to gain: a small join',
    sql: 'SELECT sum(tier) FROM ticket JOIN team USING (team) WHERE owner > $1',
    values: (random) => [random.below(500)],
    settledRuns: 1000,
  },
  {
    name: 'nothing to gain: a scan',
    sql: 'SELECT device, count(*) FROM event WHERE level > $1 GROUP BY 1',
    values: (random) => [random.below(300)],
    settledRuns: 120,
  },
];

interface Pair {
  readonly group: string;
  readonly postgres: number;
  readonly auto: number;
}

async function time(client: pg.Client, { sql, name, isPrepared }: Case, values: number[]): Promise<[number, string]> {
  const start = performance.now();
  const text = sql.replace(/\$(\d)/g, (_, n) => String(values[n - 1]));
  const { rows } = await (isPrepared ? client.query({ text: sql, name, values }) : client.query(text));
  return [performance.now() - start, JSON.stringify(rows.map((row) => JSON.stringify(row)).sort())];
}

async function measure(native: pg.Client, auto: pg.Client, one: Case): Promise<string[][]> {
  const random = new Random(1, one.name);
  const pairs: Pair[] = [];
  for (let run = 0; run < LEARNING_RUNS + one.settledRuns; run++) {
    const values = one.values(random, run);
    const results = new Map<pg.Client, [number, string]>();
    for (const client of random.shuffled([native, auto])) results.set(client, await time(client, one, values));
    const [theirs, ours] = [native, auto].map((client) => results.get(client) as [number, string]);
    if (theirs[1] !== ours[1]) throw new Error(`The results differ: ${one.sql} with ${values}`);
    pairs.push({ group: one.groupOf?.(values) ?? '', postgres: theirs[0], auto: ours[0] });
  }
  const mean = (some: Pair[], arm: 'postgres' | 'auto'): number =>
    some.reduce((sum, pair) => sum + pair[arm], 0) / some.length;
  return [...new Set(pairs.map(({ group }) => group))].map((group) => {
    const [early, late] = [pairs.slice(0, LEARNING_RUNS), pairs.slice(LEARNING_RUNS)].map((part) =>
      part.filter((pair) => pair.group === group),
    );
    const ratios = [early, late].map((part) => (mean(part, 'auto') / mean(part, 'postgres')).toFixed(2));
    return [one.name + group, mean(late, 'postgres').toFixed(2), mean(late, 'auto').toFixed(2), ...ratios];
  });
}

const server = await startLocalServer({ extension: true });
await inOpenFolder(async (folder) => {
  const [native, auto] = [await connect(server.url), await connect(server.url)];
  for (const statement of TABLES.split(/;\n/)) await native.query(statement);
  const daemon = await serveModel(await trainModel(server.url, join(folder, 'model')), join(folder, 'socket'), []);
  try {
    await auto.query(`LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.mode = auto`);
    const rows = [['statement', 'PostgreSQL ms', 'settled ms', `first ${LEARNING_RUNS} runs`, 'later runs']];
    for (const one of CASES) rows.push(...(await measure(native, auto, one)));
    console.log(formatTable(rows));
  } finally {
    await Promise.all([native.end(), auto.end(), daemon.stop()]);
  }
}).finally(server.stop);
