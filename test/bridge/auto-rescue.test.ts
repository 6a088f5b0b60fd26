/** A bad plan is replaced in its first execution, and a plan flip is undone. */
import { describe, expect, test } from 'vitest';
import {
  MILD,
  MILD_READS,
  MILD_ROWS,
  measured,
  PATIENCE,
  SLOW,
  SLOW_FROM,
  SLOW_READS,
  SLOW_ROWS,
  under,
  useAuto,
} from './auto-fixture.js';

const auto = useAuto(
  `CREATE TABLE sink (number serial, id integer, cents integer);
  CREATE FUNCTION in_plpgsql(least_id integer, OUT count bigint, OUT sum bigint) LANGUAGE plpgsql AS $$
    BEGIN SELECT count(*), sum(r.cents) INTO count, sum ${SLOW_FROM} AND p.id > least_id;
    EXCEPTION WHEN OTHERS OR query_canceled THEN count := -1; END $$;
  CREATE FUNCTION in_loop(OUT count bigint, OUT sum bigint) LANGUAGE plpgsql AS $$ DECLARE one record; BEGIN
    count := 0; sum := 0;
    FOR one IN SELECT r.cents ${SLOW_FROM} ORDER BY 1 LOOP count := count + 1; sum := sum + one.cents; END LOOP; END $$;
  CREATE FUNCTION in_sql(OUT count bigint, OUT sum bigint) LANGUAGE sql AS '${SLOW}';`,
  { 'rowcast.trials': false },
);

const RESCUED = { rows: SLOW_ROWS, reads: under(SLOW_READS / 3) };
const sumOf = (table: string) => `SELECT count(*), sum(cents) FROM ${table}`;

describe('a first execution is rescued', () => {
  test.each([
    ['a plain statement', SLOW],
    ['a generic plan', `SET plan_cache_mode = force_generic_plan; PREPARE s AS ${SLOW} AND p.id > $1; EXECUTE s(0)`],
    ['in PL/pgSQL, unseen by its handlers', 'SELECT * FROM in_plpgsql(0)'],
    ['in a SQL function', 'SELECT * FROM in_sql()'],
    ['CREATE TABLE AS', `CREATE TABLE made AS SELECT r.cents ${SLOW_FROM} ORDER BY p.id; ${sumOf('made')}`],
    ['INSERT', `INSERT INTO sink (id, cents) SELECT p.id, r.cents ${SLOW_FROM} ORDER BY 2; ${sumOf('sink')}`],
    [
      'UPDATE',
      `UPDATE parcel SET touched = touched + 10 + s.cents FROM (SELECT p.id, r.cents ${SLOW_FROM} OFFSET 0) s
        WHERE s.id = parcel.id; SELECT count(*), sum(touched - 10) FROM parcel WHERE touched > 0`,
    ],
  ])('%s', async (_, sql) => {
    expect(await measured(auto.db, sql)).toEqual(RESCUED);
    expect(auto.db.notices).toEqual([]);
    await auto.until({ calls: '1', rescued_calls: '1' }, '%LEFT JOIN rate%');
  });

  test('with parameters of the extended protocol', async () => {
    expect(await measured(auto.db, () => auto.db.rows(`${SLOW} AND p.id > $1`, [0]))).toEqual(RESCUED);
  });

  test('and its rows come once and in order, also those that were held back', async () => {
    const sql = `SELECT p.id, r.cents ${SLOW_FROM}`;
    const { rows, reads } = await measured(auto.db, sql);
    const ids = (rows as { id: number }[]).map(({ id }) => id);
    expect([ids.length, new Set(ids).size, reads]).toEqual([4000, 4000, under(SLOW_READS / 3)]);
    const sorted = await auto.db.rows(`${sql} ORDER BY p.id DESC`);
    expect(sorted.map(({ id }) => id)).toEqual(ids.toSorted((a, b) => b - a));
  });

  test('and an INSERT takes each number of its sequence once', async () => {
    await auto.db.rows(`BEGIN; ALTER SEQUENCE sink_number_seq RESTART;
      INSERT INTO sink (id, cents) SELECT p.id, r.cents ${SLOW_FROM} ORDER BY 2`);
    expect(await auto.db.rows('SELECT count(DISTINCT number), max(number) FROM sink')).toEqual([
      { count: '4000', max: 4000 },
    ]);
    await auto.until({ rescued_calls: '1' });
  });

  test('in a parallel plan, whose workers leave nothing in the log', async () => {
    await auto.db.rows(`SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET enable_parallel_hash = off;
      SET min_parallel_table_scan_size = '200kB'`);
    expect((await auto.db.explain(SLOW)).types).toEqual(expect.arrayContaining(['Gather', 'Nested Loop']));
    expect(await auto.db.rows(SLOW)).toEqual(SLOW_ROWS);
    await auto.until({ rescued_calls: '1' });
    expect(auto.log()).not.toMatch(/ERROR|FATAL|worker/);
  });
});

test("a function's loop gets every row", async () => {
  expect(await auto.db.rows('SELECT * FROM in_loop()')).toEqual(SLOW_ROWS);
});

test('a rescue serves every session at once, and is listed without its constants', async () => {
  await auto.db.rows(`${SLOW} AND p.id <> 987654 /* for ann */`);
  expect(await measured(await auto.open(), `${SLOW} AND p.id <> 0`)).toEqual({
    ...RESCUED,
    reads: under(SLOW_READS / 30),
  });
  await expect.poll(auto.incidents, PATIENCE).toMatchObject([
    {
      ...{ kind: 'rescue', action: 'switched', query: `${SLOW.replace(/[01]/g, '?')} AND p.id <> ?` },
      cause: expect.stringMatching(/expected \d+ rows? of (parcel|rate)/),
      postgres_plan: expect.stringContaining('Nested Loop'),
      chosen_plan: expect.stringMatching(/Hash Join|Merge Join/),
    },
  ]);
});

test('EXPLAIN ANALYZE shows a rescue, and teaches nothing', async () => {
  const { rows, reads } = await measured(auto.db, `EXPLAIN ANALYZE ${SLOW}`);
  const text = (rows as object[]).flatMap(Object.values).join('\n');
  expect(text).toMatch(/Nested Loop.*was stopped after.*expected \d+ rows? of (parcel|rate).*(Hash|Merge) Join/s);
  expect(reads).toBeLessThan(SLOW_READS / 3);
  expect(await auto.statements()).toEqual([]);
});

test.each([
  ['with rowcast.rescue off', `SET rowcast.rescue = off; ${MILD}`],
  ['in a cursor', `DECLARE c CURSOR FOR ${MILD}; FETCH ALL c`],
])("PostgreSQL's plan runs to its end %s", async (_, sql) => {
  expect(await measured(auto.db, sql)).toEqual({ rows: MILD_ROWS, reads: MILD_READS });
});

test("PostgreSQL's plan runs to its end in a serializable transaction", async () => {
  await auto.db.rows('SET default_transaction_isolation = serializable');
  expect(await measured(auto.db, MILD)).toEqual({ rows: MILD_ROWS, reads: MILD_READS });
});

describe('a plan flip', () => {
  const QUEUE = `SELECT count(*) FROM job j JOIN slot s USING (k) WHERE j.state = 'new' AND s.state = 'new'`;
  const NEW = 1500;
  const forBoth = (sql: (table: string) => string) => auto.native.rows(['job', 'slot'].map(sql).join(';'));

  /** ANALYZE happens to see the queues empty, so a hash join becomes a nested loop. */
  async function flip() {
    await forBoth(
      (table) => `DROP TABLE IF EXISTS ${table};
        CREATE TABLE ${table} AS SELECT k, CASE WHEN k <= ${NEW} THEN 'new' ELSE 'done' END AS state FROM generate_series(1, 30000) k;
        CREATE INDEX ON ${table} (state); ANALYZE ${table}`,
    );
    for (let i = 0; i < 5; i++) await auto.db.rows(QUEUE);
    await forBoth(
      (table) => `UPDATE ${table} SET state = 'done' WHERE k <= ${NEW}; ANALYZE ${table};
        UPDATE ${table} SET state = 'new' WHERE k <= ${NEW}`,
    );
    expect((await auto.native.explain(QUEUE)).types).toContain('Nested Loop');
  }
  const UNDONE = { rows: [{ count: String(NEW) }], reads: under(NEW ** 2 / 4) };

  test('is undone at once, and reported with its cause in the view and in one line of the log', async () => {
    await flip();
    const logStart = auto.daemon.log.length;
    for (let i = 0; i < 5; i++) expect(await measured(auto.db, QUEUE, 'slot')).toEqual(UNDONE);
    await expect.poll(auto.incidents, PATIENCE).toMatchObject([
      {
        ...{ kind: 'flip', action: 'reverted', choice: 'last_good', suffered_calls: '1', usual_ms: expect.any(Number) },
        cause: 'The plan changed after an ANALYZE of job and an ANALYZE of slot.',
        postgres_plan: expect.stringContaining('Nested Loop'),
        chosen_plan: expect.stringContaining('Hash Join'),
      },
    ]);
    const lines = () => auto.daemon.log.slice(logStart).match(/.*plan changed and was slow.*/g);
    await expect.poll(lines, PATIENCE).toEqual([expect.stringMatching(/"warn".*FROM job.*ANALYZE of job/)]);
  });

  test('is undone for all sessions while the daemon is stalled, and reported afterwards', async () => {
    await flip();
    const sessions = await Promise.all(Array.from({ length: 8 }, () => auto.open()));
    auto.daemon.process.kill('SIGSTOP');
    try {
      for (let round = 0; round < 3; round++) {
        const calls = await Promise.all(sessions.map((session) => measured(session, QUEUE, 'slot')));
        expect(calls).toEqual(sessions.map(() => UNDONE));
      }
    } finally {
      auto.daemon.process.kill('SIGCONT');
    }
    await expect.poll(auto.incidents, PATIENCE).toMatchObject([{ kind: 'flip', action: 'reverted' }]);
  });

  test("gives way to PostgreSQL's new plan once the queues are really empty", async () => {
    await flip();
    await auto.db.rows(`${QUEUE}; SET rowcast.trials = on`);
    await auto.until({ choice: 'last_good' }, '%FROM job%');
    await forBoth((table) => `DELETE FROM ${table} WHERE k <= ${NEW}`);
    const choiceAfterCalls = async () => {
      for (let i = 0; i < 20; i++) await auto.db.rows(QUEUE);
      return (await auto.db.explain(QUEUE)).rowcast.Choice;
    };
    await expect.poll(choiceAfterCalls, PATIENCE).toBe('postgres');
  });
});
