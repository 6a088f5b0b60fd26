/** Random statements in mode auto, with rescues and trials forced. */
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { expect, onTestFinished, test } from 'vitest';
import { Random } from '../../services/support/random.js';
import { startForcedDaemon } from '../fixtures/forced-daemon.js';
import type { Session } from './fixture.js';
import { useBridge } from './fixture.js';
import { answering } from './mock-daemon.js';
import { QueryMaker, RANDOM_SQL } from './random-query.js';

const SEED = Number(process.env.ROWCAST_TEST_SEED ?? 1);
const QUERIES = Number(process.env.ROWCAST_TEST_QUERIES ?? 150);
const PATIENCE = { timeout: 60_000, interval: 50 };
const CANCELED = '57014';

const bridge = useBridge(
  `${RANDOM_SQL};
  CREATE TABLE copied (number serial, ids text);
  CREATE FUNCTION rows_of(statement text) RETURNS SETOF text LANGUAGE plpgsql AS $$
    BEGIN RETURN QUERY EXECUTE statement; EXCEPTION WHEN OTHERS THEN RETURN NEXT SQLERRM; END $$;
  CREATE FUNCTION loop_over(statement text) RETURNS SETOF text LANGUAGE plpgsql AS $$
    DECLARE ids text; BEGIN FOR ids IN EXECUTE statement LOOP RETURN NEXT ids; END LOOP; END $$;
  CREATE FUNCTION analyzed(statement text) RETURNS boolean LANGUAGE plpgsql AS $$
    DECLARE plan json; BEGIN EXECUTE 'EXPLAIN (ANALYZE, BUFFERS, VERBOSE, FORMAT JSON) ' || statement INTO plan;
    RETURN plan->0->'Plan' IS NOT NULL; END $$;
  CREATE TABLE large AS SELECT i AS id, i % 1000 AS k, md5(i::text) AS s FROM generate_series(1, 12000) i;
  CREATE INDEX ON large (k);
  ANALYZE large`,
  {},
);

const summed = (select: string) => `SELECT count(*), sum(hashtext(ids)) FROM (${select}) s`;
const analyzed = (select: string) => `SELECT analyzed($text$${select}$text$)`;

/** Each takes a SELECT of the one column `ids`. */
const FORMS = [
  (select: string) => select,
  summed,
  (select: string) => `${select} ORDER BY 1 LIMIT 3`,
  (select: string) => `SELECT rows_of($text$${select}$text$)`,
  (select: string) => `SELECT loop_over($text$${select}$text$)`,
  analyzed,
  // Called in a select list, a SQL function hands out its rows one at a time.
  (select: string) =>
    `CREATE FUNCTION lazy() RETURNS SETOF text STABLE LANGUAGE sql AS $text$${select}$text$; SELECT lazy()`,
  (select: string) => `SELECT ids, rank() OVER (ORDER BY count(*), ids) FROM (${select}) s GROUP BY ROLLUP (ids)`,
  (select: string) =>
    `WITH RECURSIVE r AS (SELECT ids, 1 AS n FROM (${select}) s UNION SELECT ids, n + 1 FROM r WHERE n < 3) TABLE r`,
  (select: string) => `DELETE FROM split WHERE k IN (SELECT hashtext(ids) % 9 FROM (${select}) s) RETURNING id`,
  (select: string) =>
    `INSERT INTO plain (id) SELECT DISTINCT hashtext(ids) % 30 FROM (${select}) s
     ON CONFLICT (id) DO UPDATE SET n = (SELECT count(*) FROM heap WHERE id < excluded.id) RETURNING id, n`,
  (select: string) =>
    `PREPARE once AS ${select} AND $1; SET LOCAL plan_cache_mode = force_generic_plan; EXECUTE once(true)`,
  (select: string) => `CREATE TEMPORARY TABLE made AS ${select}; TABLE made`,
  (select: string) =>
    `INSERT INTO copied (ids) ${select}; SELECT count(*), max(number) - min(number) AS span, sum(hashtext(ids)) FROM copied`,
  (select: string) =>
    `UPDATE indexed u SET n = n + 1 WHERE k IN (SELECT hashtext(ids) % 9 FROM (${select}) s) RETURNING id, n`,
  (select: string) =>
    `SELECT id FROM indexed u WHERE k IN (SELECT hashtext(ids) % 9 FROM (${select}) s) FOR UPDATE OF u`,
];

/** With little memory, these are stopped while they write or read temporary files. */
const SPILLING = [
  'SELECT a.s || b.s AS ids FROM large a JOIN large b ON a.s = b.s',
  'SELECT coalesce(a.s, b.s) AS ids FROM large a FULL JOIN large b ON a.id = b.id + 6000',
  'SELECT s || count(*) AS ids FROM large JOIN indexed i USING (s) GROUP BY s UNION ALL SELECT s FROM large GROUP BY s',
  'SELECT lag(a.s) OVER (ORDER BY a.s) AS ids FROM large a JOIN large b ON b.k = a.id AND b.id < 3000',
  'SELECT s AS ids FROM large a WHERE k < 40 AND id < (SELECT max(id) FROM large b WHERE b.k = a.k)',
  'WITH w AS MATERIALIZED (TABLE large) SELECT a.s AS ids FROM w a JOIN w b USING (s) EXCEPT SELECT s FROM large WHERE k > 9',
];
const PARALLEL = ['parallel_setup_cost = 0', 'parallel_tuple_cost = 0', 'min_parallel_table_scan_size = 0'] as const;

/** Settings, each with the share of statements that get it. JIT needs a server that has it. */
const SETTINGS = [
  [0.2, 'enable_hashjoin = off'],
  [0.2, 'enable_seqscan = off'],
  [0.2, 'geqo_threshold = 2'],
  [0.2, 'work_mem = 64'],
  [0.12, ...PARALLEL],
  [0.04, 'jit = on', 'jit_above_cost = 0', 'jit_inline_above_cost = -1', 'jit_optimize_above_cost = -1'],
] as const;

const withSettings = (settings: readonly string[], sql: string) =>
  `${settings.map((setting) => `SET LOCAL ${setting};`).join(' ')} ${sql}`;

function statementsOf(random: Random, count: number) {
  const maker = new QueryMaker(random);
  return Array.from({ length: count }, () => {
    const { fromWhere, ids } = maker.next();
    const settings = SETTINGS.flatMap(([share, ...lines]) => (random.next() < share ? lines : []));
    const sql = random.pick(FORMS)(`SELECT ROW(${ids})::text AS ids ${fromWhere}`);
    return withSettings(settings, sql);
  });
}

function spillingStatementsOf(random: Random, count: number) {
  return Array.from({ length: count }, () => {
    const settings = ['work_mem = 64', ...random.pick([[], PARALLEL, [...PARALLEL, 'enable_hashjoin = off']])];
    const select = random.pick(SPILLING);
    return withSettings(settings, random.pick([summed, summed, analyzed])(select));
  });
}

/** The sorted rows of the last of these statements, which are rolled back; or CANCELED. */
async function resultOf({ client }: Session, sql: string) {
  const unlessCanceled = (error: pg.DatabaseError) => (error.code === CANCELED ? undefined : Promise.reject(error));
  const results = (await client.query(`BEGIN; ${sql}`).catch(unlessCanceled)) as pg.QueryResult[] | undefined;
  while (!(await client.query('ROLLBACK; DEALLOCATE ALL').catch(unlessCanceled)));
  return (
    results
      ?.at(-1)
      ?.rows.map((row) => JSON.stringify(row))
      .sort() ?? CANCELED
  );
}

async function forcing(what: string, random: Random) {
  const daemon = await startForcedDaemon(
    answering(() => random.pick([0, 1, 30, 1e3, 1e9])),
    SEED,
  );
  onTestFinished(daemon.stop);
  onTestFinished(() => {
    expect(daemon.forced.refusals).toEqual([]);
    expect(bridge.server.log()).not.toMatch(
      /.*(TRAP|terminated by signal|internal error|cache lookup|leak|was not closed).*/,
    );
  });
  const native = await bridge.open();
  await native.rows('SET rowcast.mode = off');
  await bridge.db.rows(
    `SET rowcast.daemon = '${daemon.address}'; SET rowcast.debug_force = ${what}; SET rowcast.mode = auto`,
  );
  return { native, forced: daemon.forced };
}

test('a rescue at any moment changes no result', async () => {
  const random = new Random(SEED, 'rescues');
  const statements = [...statementsOf(random, QUERIES), ...spillingStatementsOf(random, QUERIES / 6)];
  const { native, forced } = await forcing('rescue', random);
  for (const sql of statements) {
    const expected = await resultOf(native, sql);
    expect(await resultOf(bridge.db, sql), sql).toEqual(expected);
  }
  expect(bridge.db.notices).toEqual([]);
  await expect.poll(() => forced.calls.rescued, PATIENCE).toBeGreaterThan(QUERIES / 5);
});

test('a client that fetches a few rows at a time gets each row once', async () => {
  const random = new Random(SEED, 'portals');
  const maker = new QueryMaker(random);
  const { native, forced } = await forcing('rescue', random);
  for (let i = 0; i < QUERIES / 3; i++) {
    const { fromWhere, ids } = maker.next();
    const text = `SELECT ${ids.map((id, column) => `${id} AS c${column}`)} ${fromWhere} ORDER BY ${ids}`;
    const fetching = { text, rows: 1 + random.below(20), portal: random.pick(['', `portal${i}`]) };
    expect((await bridge.db.client.query(fetching)).rows, text).toEqual(await native.rows(text));
  }
  await expect.poll(() => forced.calls.rescued, PATIENCE).toBeGreaterThan(0);
});

test('a cancel or a timeout during a rescue ends the statement, and nothing else', async () => {
  const random = new Random(SEED, 'cancels');
  const statements = [...statementsOf(random, QUERIES), ...spillingStatementsOf(random, QUERIES / 6)];
  const { native, forced } = await forcing('rescue', random);
  const pid = await bridge.db.value('SELECT pg_backend_pid()');
  let canceled = 0;
  for (const sql of statements) {
    const expected = await resultOf(native, sql);
    // From 1 to 64 ms, so that some statements finish on a slow machine and some are cut on a quick one.
    const ms = 2 ** random.below(7);
    const byTimeout = random.below(2) === 0;
    const [actual] = await Promise.all([
      resultOf(bridge.db, byTimeout ? `SET LOCAL statement_timeout = ${ms}; ${sql}` : sql),
      byTimeout || sleep(ms / 4).then(() => native.rows(`SELECT pg_cancel_backend(${pid})`)),
    ]);
    if (actual === CANCELED) canceled++;
    else expect(actual, sql).toEqual(expected);
  }
  // A cancel may come before BEGIN.
  expect(bridge.db.notices.filter(({ message }) => !message?.includes('no transaction'))).toEqual([]);
  expect(canceled).toBeGreaterThan(0);
  await expect.poll(() => forced.calls.rescued, PATIENCE).toBeGreaterThan(0);
});

test('trials agree on the rows, and so do the plans that they leave as verdicts', async () => {
  const random = new Random(SEED, 'trials');
  const statements = statementsOf(random, QUERIES / 5);
  const { native, forced } = await forcing('trials', random);
  // No trial can find this function, which is no reason for a line in the log.
  await resultOf(
    bridge.db,
    `CREATE FUNCTION gone(integer) RETURNS integer STABLE LANGUAGE plpgsql AS 'BEGIN RETURN $1; END';
     SELECT count(*) FROM large a JOIN large b USING (k) WHERE gone(a.id) < 9`,
  );
  const expected = new Map<string, unknown>();
  for (const sql of statements) expected.set(sql, await resultOf(native, sql));
  while (forced.calls.chosen < statements.length) {
    for (const [sql, rows] of expected) expect(await resultOf(bridge.db, sql), sql).toEqual(rows);
    await sleep(200);
  }
  expect(bridge.db.notices).toEqual([]);
  expect(forced.disagreements).toEqual([]);
});
