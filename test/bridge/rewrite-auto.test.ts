import { beforeEach, expect, test } from 'vitest';
import { PATIENCE, useAuto } from './auto-fixture.js';

const auto = useAuto(`
  CREATE TABLE author AS SELECT i AS id, 'a' || i AS email FROM generate_series(1, 20000) i;
  CREATE TABLE post AS SELECT i AS id, 1 + i % 20000 AS author_id, i % 5 AS topic, 'a' || i AS contact
    FROM generate_series(1, 300000) i;
  CREATE UNIQUE INDEX ON author (id); CREATE INDEX ON author (email);
  CREATE INDEX ON post (contact); CREATE INDEX ON post (author_id); CREATE INDEX ON post (topic, id);
  CREATE TABLE reader AS SELECT i AS id, i % 3 AS topic, 0 AS unread FROM generate_series(1, 90) i;
  CREATE VIEW signed AS SELECT p.id, p.contact, a.email FROM post p LEFT JOIN author a ON a.id = p.author_id;
  CREATE TABLE found (position serial, id int);
  -- The label is false, so that a rewrite gives other rows.
  CREATE FUNCTION noise(bigint) RETURNS text STABLE LANGUAGE plpgsql AS 'BEGIN RETURN random(); END';
  ANALYZE`);

const PER_TOPIC = 'FROM author WHERE id % 3 = r.topic';
const CORRELATED = `SELECT id, (SELECT count(*) ${PER_TOPIC}) FROM reader r WHERE id > $1`;
const EITHER = "SELECT id FROM signed WHERE contact = 'a' || $1::int OR email = 'a' || $1";

/** No setting gives PostgreSQL a quick plan for any of these. */
const READS = [
  ['cached_subquery', 'a SELECT', CORRELATED],
  ['split_or', 'a view', EITHER],
  [
    'implied_bound',
    'a page',
    // WITH TIES keeps split_or out of it.
    'SELECT id FROM post WHERE topic > $1 OR (topic = $1 AND id > 50000) ORDER BY topic, id FETCH FIRST 9 ROWS WITH TIES',
  ],
  ['hashed_not_in', 'a SELECT', 'SELECT id FROM reader WHERE -id NOT IN (SELECT id - $1 FROM author)'],
];
const WRITES = [
  [
    'cached_subquery',
    'an UPDATE',
    `UPDATE reader r SET unread = (SELECT count(*) ${PER_TOPIC}) WHERE id > $1 RETURNING id, unread`,
  ],
  ['split_or', 'an INSERT', `INSERT INTO found (id) ${EITHER} RETURNING id`],
];
const SETTINGS = "SET work_mem = '64kB'; SET max_parallel_workers_per_gather = 0";

beforeEach(() => auto.db.rows(SETTINGS));

const literal = (sql: string) => sql.replaceAll('$1', '4');
const call = async (sql: string) => (await auto.db.rows(sql, [4])).map((row: object) => JSON.stringify(row)).sort();
const reportOf = async (sql: string, options = '') => (await auto.db.explain(literal(sql), options)).rowcast;
const eventually = <T>(read: () => Promise<T>) => expect.poll(read, { ...PATIENCE, interval: 300 });

/** Calls the statement until a trial has chosen the rewrite, and once more. Each call must give PostgreSQL's rows. */
async function learn(sql: string, rewrite: string) {
  await auto.db.rows('SET rowcast.rescue = off');
  const expected = await auto.db.natively(() => call(sql));
  const results: string[][] = [];
  await eventually(async () => {
    results.push(await call(sql));
    return reportOf(sql);
  }).toMatchObject({ Choice: rewrite, Rewrites: rewrite });
  results.push(await call(sql));
  expect(results).toEqual(results.map(() => expected));
}

test.each(READS)('%s rescues the first call of %s', async (rewrite, _, sql) => {
  await auto.db.rows('SET rowcast.trials = off; SET rowcast.rescue_after = 1');
  expect(await reportOf(sql, 'ANALYZE, TIMING OFF')).toMatchObject({ Choice: rewrite });
  expect(await call(sql)).toEqual(await auto.db.natively(() => call(sql)));
});

test.each([...READS, ...WRITES])('%s wins a trial for %s', (rewrite, _, sql) => learn(sql, rewrite));

test('rowcast.rewrites turns a verdict off for one session, and keeps it for the others', async () => {
  await learn(CORRELATED, 'cached_subquery');
  await auto.db.rows('SET rowcast.rewrites = off; SET rowcast.rescue = on; SET rowcast.trials = off');
  for (let i = 0; i < 3; i++) await call(CORRELATED);
  expect(await reportOf(CORRELATED, 'ANALYZE, TIMING OFF')).not.toHaveProperty('Rewrites');
  await auto.db.rows('SET rowcast.rewrites = on');
  expect(await reportOf(CORRELATED)).toMatchObject({ Choice: 'cached_subquery', Rewrites: 'cached_subquery' });
});

test('a pin does not force a rewrite on a statement with a volatile function', async () => {
  const sql = `SELECT DISTINCT (SELECT count(*) + random() ${PER_TOPIC}) FROM reader r WHERE id > $1`;
  await auto.pin('cached_subquery', literal(sql), '%random()%');
  await eventually(() => reportOf(sql)).toMatchObject({ Reason: 'It is pinned.' });
  expect(await call(sql)).toHaveLength(86);
});

test('a rewrite that gives other rows in a trial is banned and logged', async () => {
  await auto.db.rows('SET rowcast.rescue = off');

  const sql = `SELECT DISTINCT (SELECT noise(count(*)) ${PER_TOPIC}) FROM reader r WHERE id > $1 AND id < 25`;
  const counts = new Set<number>();
  await eventually(async () => {
    counts.add((await call(sql)).length);
    return auto.daemon.log;
  }).toMatch(/"level":"warn".*"rewrite":"cached_subquery","rows":3,"expectedRows":20.*is banned/);
  await eventually(() => reportOf(sql)).toMatchObject({ Choice: 'postgres', Reason: expect.stringMatching(/banned/) });

  await auto.db.rows('SET rowcast.rescue = on; SET rowcast.rescue_after = 1');
  counts.add((await call(sql)).length);
  expect([...counts]).toEqual([20]);
});
