import { describe, expect, test } from 'vitest';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { expectCount, expectNoProbe, PROBE_SETTINGS, pagesToPlan, useProbes } from './probe-fixture.js';

const bridge = useProbes(
  `CREATE SEQUENCE calls;
  CREATE FUNCTION noted(n integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS 'BEGIN PERFORM nextval(''public.calls''); RETURN n; END';
  CREATE FUNCTION noted_order(a point, b point) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN public.noted(0); END';
  CREATE OPERATOR CLASS point_order DEFAULT FOR TYPE point USING btree AS OPERATOR 3 ~=, FUNCTION 1 noted_order(point, point);
  CREATE DOMAIN checked AS integer CHECK (noted(VALUE) > -1);
  CREATE TYPE boxed AS (n checked);
  CREATE TYPE mood AS ENUM ('calm');
  CREATE FUNCTION noted_json(mood) RETURNS json IMMUTABLE LANGUAGE plpgsql AS 'BEGIN RETURN to_json(noted(1)); END';
  CREATE CAST (mood AS json) WITH FUNCTION noted_json;
  CREATE TABLE items AS SELECT id, id % 4 AS kind, CASE WHEN id % 4 = 0 THEN id::text ELSE 'n/a' END AS value,
    ARRAY[point(id, 0)] AS points, 'calm'::mood AS mood, current_user::text AS owner FROM generate_series(1, 4000) id;
  ALTER TABLE items ADD PRIMARY KEY (id);
  CREATE INDEX ON items (kind);
  CREATE INDEX ON items USING gin ((ARRAY[id % 1000]));
  CREATE TABLE papers (id integer, body text);
  ALTER TABLE papers ALTER body SET STORAGE EXTERNAL;
  INSERT INTO papers SELECT id, repeat(CASE WHEN id % 2 = 0 THEN 'a' ELSE 'b' END, 3000) FROM generate_series(1, 200) id;
  CREATE TABLE secrets AS SELECT id, id % 2 AS level FROM generate_series(1, 4000) id;
  ALTER TABLE secrets ENABLE ROW LEVEL SECURITY;
  CREATE POLICY few ON secrets USING (id < 5);
  CREATE VIEW barrier WITH (security_barrier) AS SELECT id, kind FROM items WHERE id + 0 < 5;
  CREATE ROLE reader;
  GRANT SELECT ON secrets, barrier TO reader;
  GRANT SELECT (id) ON items TO reader;
  ANALYZE`,
);

const OPAQUE = 'SELECT id FROM items WHERE id % 2 = 0';
/** Takes about a second on each row, in one call that can be interrupted. */
const ENDLESS = 'SELECT * FROM papers WHERE factorial(id + 30000) > 0';

describe('errors', () => {
  test.each([
    'kind = 0 AND value::int > 100',
    "value ~ '^\\d+$' AND value::int % 8 = 0",
    'kind <> 0 AND 12 / kind = 6',
  ])('a guarded filter is probed as the executor would test it: %s', (filter) =>
    expectCount(bridge.db, `SELECT * FROM items WHERE ${filter}`),
  );

  test.each([
    'SELECT count(*) FROM items WHERE value::int > 0 AND id IN (SELECT 4 * i FROM generate_series(1, 3) i OFFSET 0) AND random() < 0',
    'SELECT * FROM items WHERE 1 / (id - 3) < 5 LIMIT 1',
    'SELECT DISTINCT 1 / kind FROM items WHERE noted(kind) > 0',
    'WITH c AS MATERIALIZED (SELECT value FROM items WHERE noted(kind) = 0) SELECT count(*) FROM c WHERE value::int > 9',
  ])('an error on a row that the statement never reaches is not raised: %s', async (sql) => {
    await bridge.db.rows('BEGIN; SET rowcast.probes = force');
    expect(await bridge.db.rows(sql)).toEqual(await bridge.db.natively(() => bridge.db.rows(sql)));
    expect(bridge.db.notices).toEqual([]);
  });

  test('a failed probe does not end a session that has exit_on_error', async () => {
    await bridge.db.rows("SET exit_on_error = on; SET client_min_messages = 'debug1'");
    expect(await bridge.db.rows('SELECT id FROM items WHERE 1 / kind < 5 LIMIT 1')).toEqual([{ id: 1 }]);
    expect(bridge.db.notices.map(({ message }) => message).join()).toContain('a probe of rows failed');
  });

  test('an internal error in a probe is logged', async () => {
    await bridge.db.explain("SELECT * FROM items WHERE acldefault('?', id) IS NULL");
    await expect.poll(() => bridge.server.log()).toMatch(/met an internal error: unrecognized/);
  });

  test("the statement's own error still comes", async () => {
    await expect(bridge.db.rows('SELECT * FROM items WHERE 1 / kind = 1')).rejects.toThrow('division by zero');
  });

  test("a function's notices are not passed on", async () => {
    const { rowcast } = await bridge.db.explain("SELECT * FROM papers WHERE to_tsvector('simple', body) @@ 'x'");
    expect([rowcast.Probes !== undefined, bridge.db.notices]).toEqual([true, []]);
  });
});

describe('effects', () => {
  test.each([
    "id = nextval('calls')",
    'noted(id) = 1',
    'id::checked = 1',
    "('{' || id || '}')::checked[] IS NULL",
    "(jsonb_populate_record(NULL::boxed, jsonb_build_object('n', id))).n = 1",
    "to_json(mood)::text = '1'",
    'array_position(points, point(id, 0)) = 1 AND points > ARRAY[point(id, 1)]',
    'CASE WHEN id < 0 THEN 0 ELSE txid_current() END = id',
    "table_to_xml(id, true, true, '') IS NULL",
    'pg_get_indexdef(id) IS NULL',
  ])('a probe does not evaluate %s', async (filter) => {
    const state = 'SELECT (SELECT last_value + is_called::int FROM calls), txid_current_if_assigned() IS NULL';
    await bridge.db.rows('BEGIN');
    const sql = `SELECT * FROM items WHERE ${filter}`;
    await bridge.db.natively(() => bridge.db.explain(sql));
    const before = await bridge.db.rows(state);
    expect((await bridge.db.explain(sql)).rowcast.Probes).toBeUndefined();
    expect(await bridge.db.rows(state)).toEqual(before);
  });

  test('SERIALIZABLE takes no predicate lock for a sample or a dive', async () => {
    const locks = "SELECT count(*)::int FROM pg_locks WHERE mode = 'SIReadLock' AND pid = pg_backend_pid()";
    await bridge.db.rows('BEGIN ISOLATION LEVEL SERIALIZABLE');
    for (const from of [
      'items WHERE id % 2 = 0',
      'items WHERE kind = 1',
      "items WHERE ARRAY[id % 1000] && '{5}'",
      "papers WHERE body ~ 'a'",
    ]) {
      expect((await bridge.db.explain(`SELECT * FROM ${from}`)).rowcast.Probes).toBeDefined();
    }
    expect(await bridge.db.value(locks)).toBe(0);
    await bridge.db.rows(OPAQUE);
    expect(await bridge.db.value(locks)).toBeGreaterThan(0);
  });

  test('toasted values are read, but a lock on them is not waited for', async () => {
    const sql = "SELECT * FROM papers WHERE right(body, 1) = 'a'";
    await bridge.db.rows('SET rowcast.probes = force');
    await expectCount(bridge.db, sql, 1);
    const other = await bridge.open();
    const toast = await other.value("SELECT reltoastrelid::regclass::text FROM pg_class WHERE relname = 'papers'");
    await other.rows(`BEGIN; REINDEX TABLE ${toast}`);
    await bridge.db.rows("SET client_min_messages = 'debug1'");
    await expectNoProbe(bridge.db, sql);
    expect(bridge.db.notices.at(-1)?.message).toContain('a probe of rows failed');
  });
});

describe('privileges', () => {
  test.each([
    ['row-level security', 'SELECT * FROM secrets WHERE level + 0 = 1'],
    ['row-level security, for groups', 'SELECT DISTINCT id / 2 FROM secrets'],
    [
      'row-level security, beneath a CTE',
      'WITH c AS MATERIALIZED (SELECT * FROM secrets) SELECT * FROM c WHERE level = 1',
    ],
    ['a security barrier', 'SELECT DISTINCT kind FROM barrier WHERE kind + 0 = 1'],
  ])('%s is not looked behind', async (_, sql) => {
    await bridge.db.rows('SET rowcast.probes = force; SET ROLE reader');
    // The first CTE hears from the daemon, so that nothing but privileges stops the other probes.
    const { rowcast } = await bridge.db.explain(
      `WITH open AS MATERIALIZED (${OPAQUE}) SELECT 1 FROM open, (${sql} OFFSET 0) guarded`,
    );
    expect(rowcast.Probes).toMatch(/^items: \d+ rows, from a sample of \d+$/);
  });

  test('a column that the role may not read is not read', async () => {
    await bridge.db.rows('SET ROLE reader');
    await expectCount(bridge.db, OPAQUE);
    const requests = bridge.daemon.requests.length;
    await expect(bridge.db.explain('SELECT id FROM items WHERE kind + 0 = 1')).rejects.toThrow('permission denied');
    expect(bridge.daemon.requests).toHaveLength(requests);
  });
});

describe('time', () => {
  test('one endless call is interrupted, and the statement goes on', async () => {
    await bridge.db.rows("SET rowcast.probe_budget = '2ms'; BEGIN");
    await expectNoProbe(bridge.db, ENDLESS);
    expect(await bridge.db.value('SELECT 1')).toBe(1);
  });

  test.each([
    ['a large constant', `value || '' <> '${'x'.repeat(300_000)}'`],
    ['a pad of any length', "md5(lpad('', id * 10000)) = ''"],
    ['a repeat', "md5(repeat(value, 1000000)) = ''"],
  ])('a call that could not be interrupted is not made: %s', (_, filter) =>
    expectNoProbe(bridge.db, `SELECT * FROM items WHERE ${filter}`),
  );

  test('a remembered count is not used for another long constant', async () => {
    const rowsFor = async (value: string) =>
      (await bridge.db.explain(`SELECT * FROM items WHERE lpad(value, 9000) = '${value.padStart(9000)}'`)).rows;
    expect(await rowsFor('n/a')).toBeGreaterThan(2500);
    expect(await rowsFor('n/b')).toBeLessThan(10);
  });

  test('statement_timeout ends a statement that is being probed', async () => {
    await bridge.db.rows("SET statement_timeout = '100ms'");
    await expect(bridge.db.rows(`EXPLAIN ${ENDLESS}`)).rejects.toThrow('statement timeout');
  });

  test('so does a cancel', async () => {
    const [other, pid] = [await bridge.open(), await bridge.db.value('SELECT pg_backend_pid()')];
    bridge.daemon.behaviour = () => {
      setTimeout(() => other.rows(`SELECT pg_cancel_backend(${pid})`), 30);
      return { subplans: [], tableNotes: [] };
    };
    await expect(bridge.db.rows(`EXPLAIN ${ENDLESS}; SELECT pg_sleep(30)`)).rejects.toThrow('user request');
  });

  test('a sample reads a bounded number of pages, however large the table', async () => {
    await bridge.db.rows(`BEGIN; CREATE TABLE sparse WITH (fillfactor = 10) AS
      SELECT id, repeat('x', 500) AS filler FROM generate_series(1, 3000) id`);
    expect(await pagesToPlan(bridge.db, 'SELECT * FROM sparse WHERE id + 0 = -1')).toBeLessThan(1200);
  });
});

test('a function that plans inside a parallel plan is not probed, and works', async () => {
  await bridge.db.rows(`BEGIN; SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0;
    SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0; SET rowcast.probes = force;
    CREATE FUNCTION evens(n integer) RETURNS bigint STABLE PARALLEL SAFE LANGUAGE plpgsql AS
      'BEGIN RETURN (SELECT count(*) FROM papers WHERE id % 2 = 0 AND n > 0); END'`);
  const sql = 'SELECT sum(evens(id))::int FROM items WHERE id % 200 = 0';
  expect((await bridge.db.explain(sql)).types).toContain('Gather');
  expect(await bridge.db.value(sql)).toBe(2000);
});

test('a standby probes', async () => {
  const standby = await startLocalServer({ extension: true, standbyOf: bridge.server.url, settings: PROBE_SETTINGS });
  try {
    const session = await bridge.open(standby.url);
    expect(await session.value('SELECT pg_is_in_recovery()')).toBe(true);
    await expectCount(session, OPAQUE);
    await expectCount(session, 'SELECT id FROM items WHERE kind = 1 AND id % 4 = 1');
  } finally {
    await standby.stop();
  }
});
