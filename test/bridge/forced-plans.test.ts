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
    BEGIN RETURN QUERY EXECUTE statement; EXCEPTION WHEN OTHERS THEN RETURN NEXT SQLERRM; END $$`,
  {},
);

/** Each takes a SELECT of the one column `ids`. */
const FORMS = [
  (select: string) => select,
  (select: string) => `SELECT count(*), sum(hashtext(ids)) FROM (${select}) s`,
  (select: string) => `${select} ORDER BY 1 LIMIT 3`,
  (select: string) => `SELECT rows_of($text$${select}$text$)`,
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

/** Settings, each with the share of statements that get it. JIT needs a server that has it. */
const SETTINGS = [
  [0.2, 'enable_hashjoin = off'],
  [0.2, 'enable_seqscan = off'],
  [0.2, 'geqo_threshold = 2'],
  [0.2, 'work_mem = 64'],
  [0.12, 'parallel_setup_cost = 0', 'parallel_tuple_cost = 0', 'min_parallel_table_scan_size = 0'],
  [0.04, 'jit = on', 'jit_above_cost = 0', 'jit_inline_above_cost = -1', 'jit_optimize_above_cost = -1'],
] as const;

function statementsOf(random: Random, count: number) {
  const maker = new QueryMaker(random);
  return Array.from({ length: count }, () => {
    const { fromWhere, ids } = maker.next();
    const settings = SETTINGS.flatMap(([share, ...lines]) => (random.next() < share ? lines : []));
    const sql = random.pick(FORMS)(`SELECT ROW(${ids})::text AS ids ${fromWhere}`);
    return `${settings.map((setting) => `SET LOCAL ${setting};`).join(' ')} ${sql}`;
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
    expect(bridge.server.log()).not.toMatch(/.*(TRAP|terminated by signal|internal error|leak|was not closed).*/);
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
  const statements = statementsOf(random, QUERIES);
  const { native, forced } = await forcing('rescue', random);
  for (const sql of statements) {
    const expected = await resultOf(native, sql);
    expect(await resultOf(bridge.db, sql), sql).toEqual(expected);
  }
  expect(bridge.db.notices).toEqual([]);
  await expect.poll(() => forced.calls.rescued, PATIENCE).toBeGreaterThan(QUERIES / 5);
});

test('a cancel or a timeout during a rescue ends the statement, and nothing else', async () => {
  const random = new Random(SEED, 'cancels');
  const statements = statementsOf(random, QUERIES);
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
  const expected = new Map<string, unknown>();
  for (const sql of statements) expected.set(sql, await resultOf(native, sql));
  while (forced.calls.chosen < statements.length) {
    for (const [sql, rows] of expected) expect(await resultOf(bridge.db, sql), sql).toEqual(rows);
    await sleep(200);
  }
  expect(bridge.db.notices).toEqual([]);
  expect(forced.disagreements).toEqual([]);
});
