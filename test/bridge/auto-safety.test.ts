/** Mode auto under a daemon that asks for the worst. */
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeEach, describe, expect, test } from 'vitest';
import { SWITCH } from '../../services/guard/candidates.js';
import type { Directive, GuardRequest, Run } from '../../services/guard/protocol.js';
import { Random } from '../../services/support/random.js';
import type { Forced } from '../fixtures/forced-guard.js';
import { forceTrials } from '../fixtures/forced-guard.js';
import { SLOW, SLOW_FROM, useAuto } from './auto-fixture.js';
import { QueryMaker, RANDOM_SQL } from './random-query.js';

const SEED = Number(process.env.ROWCAST_TEST_SEED ?? 1);
const QUERIES = Number(process.env.ROWCAST_TEST_QUERIES ?? 150);
const NO_NESTLOOP = SWITCH.replan | SWITCH.noNestloop;
const TRY = { tryAfterPostgres: [NO_NESTLOOP, 1.2] };

let directive: Partial<Directive> | undefined;
let runs: Run[];
let forced: Forced;

/** Those of a trial run in a read-only subtransaction, and so can tell that they do. */
const auto = useAuto(
  `${RANDOM_SQL};
   CREATE SEQUENCE counter;
   CREATE FUNCTION count_up() RETURNS bigint VOLATILE LANGUAGE sql AS 'SELECT nextval(''counter'')';
   CREATE FUNCTION mislabelled() RETURNS bigint STABLE LANGUAGE plpgsql AS
     $$ BEGIN RAISE NOTICE 'called'; RETURN count_up(); END $$;
   CREATE FUNCTION in_trial(code text, n bigint) RETURNS bigint STABLE LANGUAGE plpgsql AS $$ BEGIN
     IF current_setting('transaction_read_only')::boolean THEN EXECUTE code; END IF; RETURN n; END $$;`,
  (app) => {
    app.addHook('preHandler', async ({ url, body }, reply) => {
      if (url !== '/v1/guard' || !directive) return;
      runs.push(...(JSON.parse(body as string) as GuardRequest).runs);
      return reply.send({ epoch: 1, watch: 1, lease: 1, alarmMs: 0, ...directive });
    });
    forced = forceTrials(app, SEED);
  },
);

beforeEach(() => {
  [directive, runs] = [TRY, []];
});

const endings = () => runs.flatMap(({ trials = [] }) => trials.map(({ end }) => end));
/** The statement's own run takes at least `seconds`, which is about as long as its trial may take. */
const withTrialDoing = (code: string, seconds: number) =>
  `SELECT in_trial('${code}', count(*)), pause(${seconds}) ${SLOW_FROM}`;
const PAUSE = `CREATE FUNCTION pg_temp.pause(seconds float) RETURNS void STABLE LANGUAGE plpgsql AS $$ BEGIN
  IF NOT current_setting('transaction_read_only')::boolean THEN PERFORM pg_sleep(seconds); END IF; END $$`;
const slowly = async (code: string, seconds: number) => {
  await auto.db.rows(PAUSE);
  return auto.db.value(withTrialDoing(code, seconds).replace('pause(', 'pg_temp.pause('));
};

async function untilTrialSleeps() {
  const observer = await auto.bridge.open();
  const sleeping = "SELECT pid FROM pg_locks WHERE locktype = 'advisory' AND granted";
  for (let attempt = 0; attempt < 2000; attempt++) {
    const [found] = await observer.rows(sleeping);
    if (found) return { observer, pid: found.pid };
    await sleep(5);
  }
  throw new Error('No trial began.');
}
const HANG = 'SELECT pg_advisory_xact_lock(1), pg_sleep(60)';

test('random queries give equal results with other plans and trials forced', async () => {
  directive = undefined;
  const maker = new QueryMaker(new Random(SEED, 'auto'));
  const native = await auto.bridge.open();
  await native.rows('SET rowcast.mode = off');
  await auto.db.rows('SET rowcast.watch_min_duration = 0');
  for (let i = 0; i < QUERIES; i++) {
    const { fromWhere, ids } = maker.next();
    const sql = `SELECT count(*), sum(hashtext(ROW(${ids})::text)) ${fromWhere}`;
    const expected = await native.rows(sql);
    for (const name of [undefined, `s${i}`, `s${i}`]) {
      expect((await auto.db.client.query({ text: sql, name })).rows, sql).toEqual(expected);
    }
  }
  expect(forced.seen.replaced).toBeGreaterThan(QUERIES / 10);
  expect(forced.seen.trials.finished + forced.seen.trials.cut).toBeGreaterThan(QUERIES / 3);
  expect(forced.seen.observed).toBeGreaterThan(QUERIES / 3);
});

describe('nothing takes effect twice', () => {
  test('a plain read gets its trial', async () => {
    await auto.db.rows(SLOW);
    expect(endings()).toEqual([expect.stringMatching(/finished|cut/)]);
  });

  test.each([
    ['a volatile function', `SELECT count_up(), count(*) ${SLOW_FROM}`],
    ['a volatile function in a subquery', `SELECT (SELECT count_up()), count(*) ${SLOW_FROM}`],
    ['a write in a CTE', `WITH w AS (UPDATE rate SET cents = cents WHERE depot = 0) ${SLOW}`],
    ['a row lock', `SELECT p.id ${SLOW_FROM} FOR UPDATE OF p`],
    ['a write', `UPDATE parcel SET touched = touched + 1 WHERE id IN (SELECT count(*) ${SLOW_FROM})`],
  ])('%s gets none', async (_, sql) => {
    await auto.db.rows(`BEGIN; ${sql}`);
    expect([runs.length, endings()]).toEqual([1, []]);
  });

  test('a function that is wrongly called stable can neither write nor speak in a trial', async () => {
    const before = Number(await auto.db.value('SELECT count_up()'));
    await auto.db.rows(`SELECT mislabelled(), count(*) ${SLOW_FROM}`);
    expect(endings()).toEqual([expect.stringMatching(/failed|cut/)]);
    expect(Number(await auto.db.value('SELECT count_up()'))).toBe(before + 2);
    expect(auto.db.notices.map(({ message }) => message)).toEqual(['called']);
  });

  test.each([
    ['serializable', 'BEGIN ISOLATION LEVEL SERIALIZABLE', SLOW],
    ['timeout', `${PAUSE}; SET statement_timeout = '2s'`, `SELECT pg_temp.pause(0.5), count(*) ${SLOW_FROM}`],
  ])('no trial is made where it could fail the statement: %s', async (blocked, setUp, sql) => {
    await auto.db.rows(setUp);
    await auto.db.rows(sql);
    expect([runs.at(-1)?.blocked, endings()]).toEqual([blocked, []]);
  });
});

describe('a trial that goes wrong', () => {
  test.each([
    ['failed', 'SELECT 1 / 0'],
    ['cut', HANG],
  ])('is %s, and leaves the statement and its transaction as they were', async (end, code) => {
    await auto.db.rows('BEGIN');
    expect(await slowly(code, 0.2)).toBe('1500');
    expect(endings()).toEqual([end]);
    const state = `SELECT current_setting('enable_nestloop') || current_setting('transaction_read_only') ||
      current_setting('client_min_messages') || count(*) FROM pg_locks WHERE locktype = 'advisory'`;
    expect(await auto.db.value(state)).toBe('onoffnotice0');
  });

  test('does not swallow a cancel', async () => {
    const running = slowly(HANG, 0.8).catch((error) => error.message);
    const { observer, pid } = await untilTrialSleeps();
    await observer.rows('SELECT pg_cancel_backend($1)', [pid]);
    expect(await running).toMatch(/user request/);
    expect(await auto.db.rows(SLOW)).toEqual([{ count: '1500', sum: '4476' }]);
  });

  test('ends with its session', async () => {
    const running = slowly(HANG, 0.8).catch((error) => error.message);
    const { observer, pid } = await untilTrialSleeps();
    await observer.rows('SELECT pg_terminate_backend($1)', [pid]);
    expect(await running).toMatch(/terminat/);
    expect(await observer.value('SELECT count(*) FROM rate')).toBe('500');
    expect(auto.bridge.server.log()).not.toMatch(/terminated by signal/);
  });

  test("outlasts the daemon's death", async () => {
    const running = slowly(HANG, 0.5);
    await untilTrialSleeps();
    await auto.stop();
    expect(await running).toBe('1500');
  });
});

describe('a chosen plan with new constants', () => {
  const SORTED = `SELECT p.id, repeat('x', p.id % 3) ${SLOW_FROM} ORDER BY r.cents, p.id`;
  /** Runs `code` under the deadline, and not in PostgreSQL's plan afterwards: a sequence is never rolled back. */
  const firstDoing = async (code: string) => {
    await auto.db.rows(`CREATE TEMP SEQUENCE attempts;
      CREATE FUNCTION pg_temp.is_first() RETURNS boolean VOLATILE LANGUAGE sql AS 'SELECT nextval(''attempts'') = 1';
      CREATE FUNCTION pg_temp.at_first(n bigint) RETURNS bigint STABLE LANGUAGE plpgsql AS $$ BEGIN
        IF pg_temp.is_first() THEN EXECUTE '${code}'; END IF; RETURN n; END $$`);
    return auto.db.value(`SELECT pg_temp.at_first(count(*)) ${SLOW_FROM}`);
  };
  const ran = () => [runs.at(-1)?.switches, endings()];
  beforeEach(() => {
    directive = { use: NO_NESTLOOP, values: [1], deadlineMs: 60_000 };
  });

  test('gives its own rows, in their order, to a client, to a portal in batches and to PL/pgSQL', async () => {
    const expected = await auto.db.natively(() => auto.db.rows(SORTED));
    expect(await auto.db.rows(SORTED)).toEqual(expected);
    expect((await auto.db.client.query({ text: SORTED, rows: 400 } as never)).rows).toEqual(expected);
    await auto.db.rows(`DO $$ DECLARE n bigint; BEGIN
      SELECT count(*) INTO STRICT n ${SLOW_FROM}; RAISE NOTICE '%', n; END $$`);
    expect(auto.db.notices.map(({ message }) => message)).toEqual(['1500']);
    expect([runs.map(({ switches }) => switches), endings()]).toEqual([Array(3).fill(NO_NESTLOOP), []]);
  });

  test('gives all its rows to a SQL function, which fetches them one at a time', async () => {
    await auto.db.rows(`CREATE FUNCTION pg_temp.ids() RETURNS SETOF integer STABLE LANGUAGE sql
      AS 'SELECT p.id ${SLOW_FROM}'`);
    expect(await auto.db.rows('SELECT pg_temp.ids()')).toHaveLength(1500);
    expect(runs.map(({ switches }) => switches)).toContain(NO_NESTLOOP);
  });

  test('can be rewound where PostgreSQL allows it', async () => {
    const rewound = async () => {
      await auto.db.rows('BEGIN');
      await auto.db.client.query({ text: SORTED, portal: 'p', rows: 2000 } as never);
      const rows = await auto.db.rows('FETCH ABSOLUTE 2 FROM p').catch((error) => error.message);
      await auto.db.rows('ROLLBACK');
      return rows;
    };
    expect(await rewound()).toEqual(await auto.db.natively(rewound));
    expect(runs[0].switches).toBe(NO_NESTLOOP);
  });

  test("is stopped at its deadline, and PostgreSQL's plan gives the rows", async () => {
    directive = { ...directive, deadlineMs: 1000 };
    expect([await firstDoing('SELECT pg_sleep(600)'), ...ran()]).toEqual(['1500', 0, ['cut']]);
  });

  test('does not pass its error on', async () => {
    expect([await firstDoing('SELECT 1 / 0'), ...ran()]).toEqual(['1500', 0, ['failed']]);
  });

  test("leaves a result over work_mem to PostgreSQL's plan", async () => {
    await auto.db.rows("SET work_mem = '64kB'");
    const rows = await auto.db.rows(`SELECT repeat('x', 100 + p.size) ${SLOW_FROM}`);
    expect([rows.length, ...ran()]).toEqual([1500, 0, ['failed']]);
  });

  test('does not swallow a cancel', async () => {
    const running = firstDoing(HANG).catch((error) => error.message);
    const { observer, pid } = await untilTrialSleeps();
    await observer.rows('SELECT pg_cancel_backend($1)', [pid]);
    expect(await running).toMatch(/user request/);
  });
});

test('a value that the planner cannot fold does not fail a generic plan', async () => {
  directive = { use: NO_NESTLOOP };
  await auto.db.rows(`SET plan_cache_mode = force_generic_plan;
    PREPARE s(integer) AS ${SLOW} AND CASE WHEN p.id < 0 THEN 1 / $1 = 1 ELSE true END`);
  for (const value of [1, 0]) expect(await auto.db.value(`EXECUTE s(${value})`)).toBe('1500');
  expect(runs.map(({ switches }) => switches)).toEqual([NO_NESTLOOP, 0]);
});

test('planning the chosen plan repeats no notice', async () => {
  directive = { use: NO_NESTLOOP };
  await auto.db.rows(`${SLOW} AND numnode(to_tsquery('english', 'the')) = 0`);
  expect(runs.map(({ switches }) => switches)).toEqual([NO_NESTLOOP]);
  expect(auto.db.notices.map(({ message }) => message)).toEqual([expect.stringMatching(/stop words/)]);
});

test('a cursor keeps its plan', async () => {
  directive = { use: NO_NESTLOOP };
  await auto.db.rows(`BEGIN; DECLARE c CURSOR FOR SELECT p.id ${SLOW_FROM}; FETCH ALL FROM c; COMMIT`);
  expect(runs).toEqual([]);
});

test.each([
  ['all rows', 'SELECT count(*) FROM parcel WHERE opaque(size) = 1', [[1500, 0]]],
  ['a floor under a limit', 'SELECT FROM parcel WHERE opaque(size) = 1 LIMIT 7', [[7, 1]]],
  ['all rows under a sort', 'SELECT FROM parcel WHERE opaque(size) = 1 ORDER BY id LIMIT 7', [[1500, 0]]],
  ['all rows under a limit that is not reached', 'SELECT FROM parcel WHERE id < 4 LIMIT 7', [[3, 0]]],
  [
    'a join, and the rows of one loop',
    SLOW,
    [
      [1500, 0],
      [500, 0],
      [1500, 0],
    ],
  ],
  ['the sum of partitions', 'SELECT count(*) FROM split WHERE id <= 11', [[11, 0]]],
  [
    'the sum of parallel workers',
    `SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
     SELECT count(*) FROM parcel WHERE size = 1`,
    [[1500, 0]],
  ],
])('execution shows %s', async (_, sql, expected) => {
  directive = { observe: 1 };
  await auto.db.rows(sql);
  expect(runs[0].observed?.map((node) => node.slice(2))).toEqual(expected);
  if (sql.includes('parallel')) expect(runs[0].workerCpu).toBeGreaterThan(0);
});
