/** No other plan, whether it is a rescue's, a verdict's or a pin's, changes what the caller gets. */
import { describe, expect, test } from 'vitest';
import {
  MILD,
  MILD_FROM,
  MILD_READS,
  MILD_ROWS,
  measured,
  PATIENCE,
  SLOW_FROM,
  under,
  useAuto,
} from './auto-fixture.js';

const auto = useAuto(`
  CREATE SEQUENCE counter;
  CREATE FUNCTION take(n bigint) RETURNS bigint VOLATILE LANGUAGE plpgsql AS $$ BEGIN PERFORM nextval('counter'); RETURN n; END $$;
  CREATE AGGREGATE count_taking(*) (sfunc = take, stype = bigint, initcond = 0);
  CREATE DOMAIN taken AS bigint CHECK (take(VALUE) >= 0);
  CREATE FUNCTION plus(n bigint, m bigint DEFAULT take(0)) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN n + m; END';
  CREATE FUNCTION score(n integer) RETURNS integer STABLE LANGUAGE plpgsql AS $$ DECLARE s integer := 0; BEGIN
    FOR i IN 1..n LOOP s := s + 1; END LOOP; RETURN s; EXCEPTION WHEN query_canceled THEN RETURN -1; END $$;
  CREATE FUNCTION speak(n bigint) RETURNS bigint STABLE LANGUAGE plpgsql AS $$ BEGIN RAISE INFO 'spoke'; RETURN n; END $$;
  CREATE TABLE busy (x integer);
  CREATE FUNCTION peek() RETURNS bigint STABLE LANGUAGE plpgsql AS $$ BEGIN
    RETURN (SELECT count(*) FROM busy); EXCEPTION WHEN lock_not_available THEN RETURN -1; END $$;
  CREATE TABLE item AS SELECT i AS id, i % 10 AS tenant, CASE WHEN i <= 100 THEN '7' ELSE 'n/a' END AS v, 0 AS n
    FROM generate_series(1, 20000) i;
  CREATE INDEX ON item (id); CREATE INDEX unused ON item (tenant);
  CREATE TABLE event AS SELECT i AS id, CASE WHEN i > 149000 THEN 100 + i % 50 ELSE i % 10 END AS kind
    FROM generate_series(1, 150000) i ORDER BY hashint4(i);
  CREATE INDEX ON event (id);
  ANALYZE item, event;`);

/** A nested loop looks up only items whose text is a number. Any other join meets the rest. */
const CAST_JOIN = `SELECT count(*) FROM parcel p JOIN item i USING (id) WHERE opaque(p.id / 101) = 0 AND i.v::integer = 7`;

describe("a plan of ours that fails leaves the rows to PostgreSQL's", () => {
  test.each([
    ['in a SELECT', '', CAST_JOIN],
    ['in a write', '', `UPDATE rate SET cents = (${CAST_JOIN}) WHERE depot = 0 RETURNING cents::bigint`],
    ['under exit_on_error', 'SET exit_on_error = on;', CAST_JOIN],
  ])('%s', async (_, setUp, sql) => {
    await auto.pin('no_nestloop', sql);
    await expect(auto.native.rows(`SET LOCAL enable_nestloop = off; ${sql}`)).rejects.toThrow('invalid input syntax');
    expect((await auto.db.explain(sql)).types).not.toContain('Nested Loop');
    const { rows } = await measured(auto.db, setUp + sql);
    expect((rows as object[]).flatMap(Object.values)).toEqual(['100']);
  });

  test('at temp_file_limit', async () => {
    const sql = 'SELECT count(*) FROM item a JOIN event b USING (id) WHERE opaque(a.n) = 0';
    const limits = 'SET LOCAL work_mem = 64; SET LOCAL temp_file_limit = 0;';
    await auto.pin('no_nestloop', sql, '%JOIN event%');
    const hashed = `${limits} SET LOCAL enable_nestloop = off; SET LOCAL enable_mergejoin = off; ${sql}`;
    await expect(auto.native.rows(hashed)).rejects.toThrow('temp_file_limit');
    expect(await auto.db.value(`${limits} SET LOCAL enable_mergejoin = off; ${sql}`)).toBe('20000');
  });

  test('also when auto_explain was loaded later, and asks for the figures of every statement', async () => {
    await auto.pin('no_nestloop', CAST_JOIN);
    await auto.db.rows(CAST_JOIN);
    await auto.db.rows(
      `LOAD 'auto_explain'; SET auto_explain.log_min_duration = '1h'; SET auto_explain.log_analyze = on`,
    );
    expect(await auto.db.value(CAST_JOIN)).toBe('100');
  });
});

test("a function's handler of cancels sees none, when new constants make a chosen plan late", async () => {
  const scored = (n: number) => `SELECT score(${n} + 0 * count(*)::integer) ${SLOW_FROM}`;
  expect(await auto.db.value(scored(1))).toBe(1);
  await auto.until({ rescued_calls: '1' });
  expect(await auto.db.value(scored(1_000_000))).toBe(1_000_000);
});

test.each([
  ['a SELECT', (select: string) => select],
  ['a write', (select: string) => `INSERT INTO busy ${select} RETURNING x`],
])('%s whose verdict came from rare constants does not pay for it with common ones', async (_, form) => {
  const first = (kind: number) => form(`SELECT id FROM event WHERE kind + 0 = ${kind} ORDER BY id LIMIT 1`);
  await measured(auto.db, first(100));
  await auto.untilWon('%FROM event%');
  const reads = [];
  for (let kind = 1; kind < 10; kind++) reads.push((await measured(auto.db, first(kind), 'event')).reads);
  expect(reads.sort((a, b) => a - b)[4]).toBeLessThan(1000);
});

test.each([
  ['by name', 'sum(take(p.id))'],
  ['behind an aggregate', 'count_taking(*)'],
  ['behind a domain', 'sum(p.id::taken)'],
  ['as a default argument', 'sum(plus(p.id))'],
])('a volatile function runs once for each row: %s', async (_, column) => {
  await auto.db.rows("SET rowcast.rescue_after = 1; SELECT setval('counter', 1, false)");
  expect((await measured(auto.db, `SELECT ${column} ${MILD_FROM}`)).reads).toBe(MILD_READS);
  expect(await auto.db.value('SELECT last_value FROM counter')).toBe('500');
});

describe("a function's message comes once", () => {
  test('under a pin', async () => {
    const sql = `SELECT speak(count(*)) ${MILD_FROM}`;
    await auto.pin('no_nestloop', sql);
    expect([await auto.db.value(sql), auto.db.notices.length]).toEqual(['500', 1]);
  });

  test('where a correlated subquery could be cached, and the statement ends', async () => {
    const sql = `SELECT sum(CASE WHEN p.id = 1 THEN speak(1) ELSE 0 END + score(1000)
      + (SELECT count(*) FROM rate r WHERE r.cents = p.size)) FROM parcel p WHERE p.id <= 1000`;
    expect(await auto.db.rows(`SET statement_timeout = '60s'; ${sql}`)).toEqual(await auto.native.rows(sql));
    expect(auto.db.notices).toHaveLength(1);
  });
});

test('a lock_timeout that a function handles stays handled', async () => {
  const sql = `SELECT peek() + 0 * count(*) ${MILD_FROM}`;
  await auto.pin('no_nestloop', sql);
  await auto.native.rows('BEGIN; LOCK busy');
  expect(await measured(auto.db, `SET lock_timeout = 20; ${sql}`)).toEqual({
    rows: [{ '?column?': '-1' }],
    reads: under(MILD_READS / 10),
  });
});

test('WHERE CURRENT OF finds the row of a portal of the extended protocol', async () => {
  const text = 'SELECT id FROM item WHERE id < 100';
  await auto.pin('no_indexscan', text, '%FROM item%');
  await auto.db.rows('BEGIN');
  await new Promise((handleReadyForQuery, handleError) => {
    const submit = (connection) => {
      connection.parse({ text });
      connection.bind({ portal: 'p' });
      connection.execute({ portal: 'p', rows: 1 });
      connection.sync();
    };
    const ignore = () => {};
    const portal = { submit, handleReadyForQuery, handleError, handleDataRow: ignore, handlePortalSuspended: ignore };
    auto.db.client.query(portal);
  });
  expect(await auto.db.rows('UPDATE item SET n = 1 WHERE CURRENT OF p RETURNING id')).toEqual([{ id: 1 }]);
});

describe('planning a cached statement again', () => {
  test('raises no error that its estimates meet', async () => {
    const prepare = `SET test.tenant = 1; PREPARE s AS SELECT count(*) FROM item WHERE id < 100
      AND (current_setting('test.tenant') = 'all' OR tenant = current_setting('test.tenant')::integer); EXECUTE s`;
    await auto.pin('no_indexscan', prepare, '%FROM item%');
    expect([await auto.db.value(prepare), await auto.db.value("SET test.tenant = 'all'; EXECUTE s")]).toEqual([
      '10',
      '99',
    ]);
  });

  test('does not wait for an index that is being rebuilt', async () => {
    const prepare = 'PREPARE s AS SELECT count(*) FROM item WHERE id < 100; EXECUTE s';
    await auto.pin('no_indexscan', prepare, '%FROM item%');
    expect((await measured(auto.db, prepare, 'item')).rows).toEqual([{ count: '99' }]);
    await auto.native.rows('BEGIN; REINDEX INDEX unused');
    expect(await auto.db.value("SET statement_timeout = '20s'; EXECUTE s")).toBe('99');
  });

  test('sees no newer catalog than the plan did', async () => {
    await auto.native.rows(
      `CREATE TABLE parent AS SELECT 1 AS a; CREATE TABLE child () INHERITS (parent); INSERT INTO child VALUES (10)`,
    );
    await auto.pin('counts', 'SELECT sum(a) FROM parent', '%FROM parent%');
    const changer = await auto.openNative();
    await changer.rows('BEGIN; ALTER TABLE child NO INHERIT parent');
    const sum = auto.db.value('SELECT sum(a) FROM parent');
    await expect.poll(() => auto.native.value('SELECT count(*) FROM pg_locks WHERE NOT granted'), PATIENCE).toBe('1');
    await changer.rows('COMMIT');
    expect(await sum).toBe('11');
  });
});

test('a statement in the support function of an index leaves its buffer locked', async () => {
  await auto.native.rows(`CREATE FUNCTION by_item(a integer, b integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS
      $$ BEGIN RETURN btint4cmp(a + 0 * (${CAST_JOIN.replace(/(parcel|item|opaque)\b/g, 'public.$1')})::integer, b); END $$;
    CREATE OPERATOR CLASS by_item FOR TYPE integer USING btree AS
      OPERATOR 1 <, OPERATOR 2 <=, OPERATOR 3 =, OPERATOR 4 >=, OPERATOR 5 >, FUNCTION 1 by_item(integer, integer);
    CREATE TABLE ranked (x integer); CREATE INDEX ON ranked (x by_item); INSERT INTO ranked VALUES (1)`);
  await auto.pin('no_nestloop', 'SELECT by_item(1, 2)');
  expect(await auto.db.rows('INSERT INTO ranked VALUES (2) RETURNING x')).toEqual([{ x: 2 }]);
});

test('COMMIT AND CHAIN stays writable after a rescue in a deferred trigger', async () => {
  await auto.db.rows(`CREATE TABLE checked (id integer);
    CREATE FUNCTION check_all() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM count(*) ${SLOW_FROM}; RETURN NULL; END';
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON checked INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION check_all()`);
  for (const sql of ['BEGIN', 'INSERT INTO checked VALUES (1)', 'COMMIT AND CHAIN']) await auto.db.rows(sql);
  expect(await auto.db.rows('INSERT INTO checked VALUES (2) RETURNING id')).toEqual([{ id: 2 }]);
  await auto.until({ rescued_calls: '1' });
});

test("a rescued UPDATE meets another's change to a row as PostgreSQL's plan would", async () => {
  const other = await auto.openNative();
  await other.rows('BEGIN; UPDATE parcel SET touched = 100 WHERE id = 7; UPDATE parcel SET touched = -1 WHERE id = 9');
  const updated = auto.db.rows(`BEGIN; UPDATE parcel SET touched = touched + 1
    WHERE touched >= 0 AND id < 10 AND id IN (SELECT p.id ${SLOW_FROM} ORDER BY r.cents OFFSET 0) RETURNING id, touched`);
  await expect.poll(() => auto.native.value('SELECT count(*) FROM pg_locks WHERE NOT granted'), PATIENCE).toBe('1');
  await other.rows('COMMIT');
  expect((await updated).map(({ id, touched }) => `${id}:${touched}`).sort()).toEqual(['1:1', '3:1', '5:1', '7:101']);
  await auto.until({ rescued_calls: '1' });
});

test('a statement with a constant of 4 MB runs, and is not copied for trials', async () => {
  await auto.db.rows('SET rowcast.rescue = off');
  expect(await auto.db.rows(`${MILD} AND p.id::text <> '${'x'.repeat(4 << 20)}'`)).toEqual(MILD_ROWS);
  await auto.db.rows(`SELECT count(*) ${MILD_FROM.replace('1000', '500')}`);
  await auto.untilWon('SELECT count(*) FROM%');
  expect(await auto.statements('%sum%')).toMatchObject([{ trial_ms: 0 }]);
});
