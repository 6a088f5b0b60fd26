import { writeFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { useDatabases } from '../../fixtures/trained.js';

const database = useDatabases({ settings: { shared_preload_libraries: 'pg_stat_statements' } });
const listed = ({ joins }) => joins.map(({ join, source }) => `${join} (${source})`);

test('joins come from foreign keys, a workload, pg_stat_statements, views and the user', async () => {
  const db = await database(`
    CREATE EXTENSION pg_stat_statements;
    CREATE TABLE a (k int PRIMARY KEY, p int, q int, r int, s int, t int);
    CREATE TABLE "B b" (k int REFERENCES a, p int, q int, r int, s int, "T.t" int);
    CREATE VIEW v AS SELECT a.k FROM a JOIN "B b" b ON a.p = b.p`);
  await db.client.query('SELECT FROM a, "B b" b WHERE a.q = b.q AND a.k > 5');
  const workload = db.path('work.sql');
  writeFileSync(workload, 'SELECT 1 FROM a JOIN "B b" USING (r, s) WHERE a.k = $1;');
  expect(listed(await db.train({ workload, joins: ['a.t = "B b"."T.t"'] }))).toEqual([
    'a.t = B b.T.t (user)',
    'B b.k = a.k (foreign key)',
    'a(r, s) = B b(r, s) (workload)',
    'a.p = B b.p (view)',
    'a.q = B b.q (statements)',
  ]);
  expect(listed(await db.train({ excludeJoins: ['a.k="B b".k'] })).join()).not.toContain('a.k');
  await expect(db.train({ excludeJoins: ['a.k=a.p'] })).rejects.toThrow(/not among those found/);
  await expect(db.train({ joins: ['a.k=a.nope'] })).rejects.toThrow(/a.nope names no column/);
});

test('joins are inferred from names, indexes and values, and not from any one of them alone', async () => {
  const db = await database(`
    CREATE TABLE companies (id int PRIMARY KEY, parent_id int);
    INSERT INTO companies SELECT i, 1 + i / 10 FROM generate_series(1, 200) i;
    CREATE TABLE title (id int PRIMARY KEY, owner_company_id int, companies int, legacy_company_id int);
    INSERT INTO title SELECT i, 1 + i % 200, 1 + i % 7, -i FROM generate_series(1, 5000) i;
    CREATE TABLE seasons (team text, year int, PRIMARY KEY (team, year));
    INSERT INTO seasons SELECT 't' || i % 10, i / 10 FROM generate_series(1, 300) i;
    CREATE TABLE games AS SELECT team, year, 1 + year * 150 + length(team) AS movie_id, year AS score FROM seasons
      UNION ALL SELECT 't1', 1, i * 40, 1 FROM generate_series(1, 100) i;
    ANALYZE`);
  expect(listed(await db.train()).sort()).toEqual([
    'companies.parent_id = companies.id (inferred)',
    'games(team, year) = seasons(team, year) (inferred)',
    'games.movie_id = title.id (inferred)',
    'title.owner_company_id = companies.id (inferred)',
  ]);
  expect((await db.train({ inferJoins: false })).joins).toEqual([]);
});

test('names lead to keys that no index declares, with statistics or without', async () => {
  const db = await database(`
    CREATE TABLE orders (id bigint, day int, PRIMARY KEY (id, day)) PARTITION BY HASH (day);
    CREATE TABLE orders_all PARTITION OF orders FOR VALUES WITH (MODULUS 1, REMAINDER 0);
    INSERT INTO orders SELECT i, i % 9 FROM generate_series(1, 500) i;
    CREATE TABLE part AS SELECT i AS p_partkey, i % 5 AS p_sizekey FROM generate_series(1, 100) i;
    CREATE TABLE items AS
      SELECT 1 + i % 500 AS order_id, 1 + i % 100 AS i_partkey, i % 5 AS i_sizekey FROM generate_series(1, 2000) i;
    ANALYZE part, items`);
  expect(listed(await db.train()).sort()).toEqual([
    'items.i_partkey = part.p_partkey (inferred)',
    'items.order_id = orders.id (inferred)',
  ]);
});
