/** A Query means what its SQL means: PostgreSQL counts the statement, and then the Query written back as SQL. */
import fc from 'fast-check';
import type pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { matchRows } from '../../services/query/match.js';
import type { Schema } from '../../services/query/schema.js';
import { findTable } from '../../services/query/schema.js';
import { loadParser, sqlToQuery } from '../../services/query/sql/parse.js';
import type { TableData } from '../../services/query/table-data.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { connect, inSnapshot } from '../../services/trainer/database/connection.js';
import { createDataSource } from '../../services/trainer/database/data-source.js';
import type { Server } from '../fixtures/postgres.js';
import { startPostgres } from '../fixtures/postgres.js';

const SETUP = String.raw`
  SELECT setseed(0.1);
  CREATE TYPE mood AS ENUM ('sad', 'fine', 'glad');
  CREATE DOMAIN amount AS numeric;
  CREATE TABLE t AS SELECT
    nullif(g % 13, 12) - 2 AS i, nullif(g % 7, 0) AS j, 9007199254740990 + g % 9 AS big, (g / 8.0)::amount AS n,
    (ARRAY[0.1, 2.5, 'NaN', 'Infinity', NULL]::float8[])[1 + g % 5] AS f, (g % 4 / 10.0)::real AS r,
    (ARRAY['ab', 'Ab', 'a%b', 'a_b', 'a\b', 'it''s', '', 'é', NULL])[1 + g % 9]::varchar(9) AS s,
    (ARRAY['x', 'xy'])[1 + g % 2]::char(4) AS c, nullif(g % 3, 2) = 1 AS flag, date '2020-01-01' + g AS d,
    timestamp '2020-03-01' + g * interval '5 hours' AS ts, timestamptz '2020-03-27 00:00Z' + g * interval '30 min' AS tz,
    time '00:00' + g * interval '5 min' AS at, (enum_range(NULL::mood))[1 + g % 4] AS m, md5((g % 5)::text)::uuid AS u,
    jsonb_build_object('k', g % 3) AS doc
  FROM generate_series(1, 252) g;
  CREATE TABLE a AS SELECT nullif(floor(random() * 7), 0)::int x, nullif(floor(random() * 4), 0)::int y FROM generate_series(1, 14);
  CREATE TABLE sure (x integer, y integer NOT NULL);
  INSERT INTO sure VALUES (1, 1), (2, 5), (NULL, 3);
  CREATE TABLE b AS SELECT nullif(floor(random() * 5), 0)::int x, nullif(floor(random() * 5), 0)::int y FROM generate_series(1, 9);
  CREATE SCHEMA "Other Schema";
  CREATE TABLE "Other Schema"."a ""b" AS SELECT x AS "The X", y FROM b;
  ALTER DATABASE postgres SET timezone = 'Europe/Berlin';`;

let server: Server;
let client: pg.Client;
let schema: Schema;
let rows: TableData;

beforeAll(async () => {
  [server] = await Promise.all([startPostgres({ settings: { jit: 'off' } }), loadParser()]);
  client = await connect(server.url);
  await client.query(`${SETUP} SET timezone = 'Europe/Berlin'`);
  await inSnapshot(server.url, async (reader) => {
    schema = { ...(await readSchema(reader)), timeZone: 'Europe/Berlin' };
    rows = await createDataSource(reader, schema, 1).sample(findTable(schema, 't'), 1000);
  });
});

afterAll(async () => {
  await client?.end();
  await server?.stop();
});

const count = async (sql: string) => Number((await client.query(sql)).rows[0].count);

async function expectSameCount(fromWhere: string, prefix = '') {
  const sql = `${prefix} SELECT count(*) FROM ${fromWhere}`;
  const query = sqlToQuery(sql, schema);
  const rewritten = queryToSql(query, undefined, schema);
  expect(await count(rewritten), `${sql}\n${rewritten}`).toBe(await count(sql));
  return query;
}

async function expectSameRows(where: string) {
  const predicates = sqlToQuery(`SELECT FROM t WHERE ${where}`, schema).tables[0].filters.map((f) => f.predicate);
  const matched = matchRows(rows, predicates).reduce((sum, bit) => sum + bit, 0);
  expect(matched, where).toBe(await count(`SELECT count(*) FROM t WHERE ${where}`));
}

const lines = (text: string) => text.trim().split(/\s*\n\s*/);

const PREDICATES = lines(String.raw`
  i = 3
  3 < i
  i != -2
  i <= 2.5
  i = '4'
  i = j
  i BETWEEN 1 AND 1 + 2 * 2
  i NOT BETWEEN SYMMETRIC 7 / 2 AND -(7 % 3)
  i IN (1, 2, NULL)
  i NOT IN (1, 2)
  i NOT IN (1, NULL)
  i IN (1, j)
  i = ANY ('{1, "2",NULL}')
  i <> ALL (ARRAY[1, 2]::bigint[])
  i <> ALL ('{}')
  i > ALL (ARRAY[1, 4])
  i < ANY ('{1,4}'::int[])
  i IS NULL
  i IS DISTINCT FROM 3
  3 IS NOT DISTINCT FROM j
  i IS DISTINCT FROM NULL
  i = NULL
  i::bigint = 2.5::int
  (i, j) >= (3, 4)
  (i, j) IN ((1, 3), (2, 4))
  (i, j) <> (1, 3)
  (i > 2) IS NOT TRUE
  (i > 2 OR j = 1) IS FALSE
  big = 9007199254740993
  big > 9007199254740992 + 1
  n <= 1.5 * 2.25
  n = 1 / 8.0
  n > 10.126::numeric(5, 2)
  f = 'NaN'
  f < 'Infinity'::float8
  f = 0.1
  r = 0.1
  r = '0.1'
  r = 0.1::real
  r IN (0.1, 0.2)
  s = 'it''s'
  s = ''
  s::text = 'a' || 'b'
  s = lower('AB')
  s = E'a\\b'
  s = 'abc'::varchar(2)
  s LIKE 'a_b'
  s LIKE 'a\%b'
  s LIKE 'a#_b' ESCAPE '#'
  s LIKE 'a\b' ESCAPE ''
  s NOT ILIKE 'A%'
  s LIKE ANY (ARRAY['a%', '%s'])
  c = 'x  '
  c LIKE 'x_  '
  flag
  NOT flag
  flag = 'yes'
  flag IS NOT FALSE
  d = '2020-01-05 12:00'
  d >= timestamp '2020-01-05 12:00'
  d < make_date(2020, 2, 1) + 3
  d = date '2020-01-31' + interval '1 month'
  d > '2020/3/4'
  d < to_date('20200301', 'YYYYMMDD')
  d < 'infinity'
  d < current_date - 7
  d >= date_trunc('quarter', timestamp '2020-05-17 10:00')
  d <= date_trunc('week', date '2020-05-17')
  ts < date '2020-04-01' - interval '1 week 2 days 03:00'
  ts > timestamp '2020-03-01' + 3 * interval '1 day'
  ts <= date '2020-03-01' + interval '3' day
  ts < timestamptz '2020-03-30 02:30Z'
  ts < make_timestamp(2020, 3, 9, 8, 5, 0.5)
  ts < now() - interval '1 hour'
  tz < '2020-03-28 10:00'
  tz >= '2020-03-28T10:00:00-05:30'
  tz < date '2020-03-30'
  tz < timestamptz '2020-03-28 12:00' + interval '1 day'
  tz < timestamptz '2020-03-28 12:00' + interval '24 hours'
  ts::date = '2020-03-02'
  ts::date BETWEEN '2020-03-02' AND date '2020-03-04'
  '2020-03-29' < date(tz)
  tz::date <> '2020-03-29'
  i IN (VALUES (1), (2))
  (i, j) NOT IN (VALUES (1, 3), (2, 4))
  (i > 1) = false
  at < '10:30'
  m > 'sad'
  m IN ('glad'::mood, 'sad')
  m = ANY ('{fine}'::mood[])
  u = 'CFCD2084-95D5-65EF-66E7-DFF9F98764DA'
  1 = 1
  1 > 2
  'a' = 'b'
  NULL IS NULL
`);

const OPAQUE = lines(`
  i + j > 5
  -i < -3
  lower(s) = 'ab'
  s ~ '^a'
  s SIMILAR TO 'a%'
  s < 'b' COLLATE "C"
  coalesce(i, j, 0) = 1
  nullif(i, 1) IS NULL
  greatest(i, j) = 6
  CASE WHEN i > 1 THEN j ELSE 1 END = 1
  CASE i WHEN 1 THEN flag END
  extract(month FROM d) = 2
  date_trunc('day', ts) = '2020-03-02'
  (ts AT TIME ZONE 'UTC') > '2020-04-01'
  d > 'March 3, 2020'
  doc ->> 'k' = '1'
  doc @> '{"k": 1}'
  i IS DISTINCT FROM j
  (i > 1) IS UNKNOWN
  (i IN (j, 4)) IS NOT TRUE AND i % 2 = 0
  i = ANY (ARRAY[1] || j)
  i = 1 OR length(s) = 3
`);

describe('filters', () => {
  test.each(PREDICATES)('%s is a predicate that matches the same rows', expectSameRows);

  test.each(OPAQUE)('%s is opaque, and keeps its text', async (where) => {
    const { filters } = (await expectSameCount(`t WHERE ${where}`)).tables[0];
    expect(filters.at(-1)).toMatchObject({ predicate: { kind: 'opaque' }, selectivity: expect.any(Number) });
  });

  const formulas = (atoms: string[]) =>
    fc.letrec<{ formula: string }>((tie) => ({
      formula: fc.oneof(
        { maxDepth: 4 },
        fc.constantFrom(...atoms),
        fc
          .tuple(tie('formula'), fc.constantFrom('AND', 'OR'), tie('formula'))
          .map(([a, op, b]) => `(${a}) ${op} (${b})`),
        tie('formula').map((a) => `NOT (${a})`),
        fc
          .tuple(tie('formula'), fc.constantFrom('TRUE', 'NOT TRUE', 'FALSE', 'NOT FALSE'))
          .map(([a, is]) => `(${a}) IS ${is}`),
      ),
    })).formula;

  test('any formula of predicates keeps three-valued logic', () =>
    fc.assert(fc.asyncProperty(formulas(PREDICATES), expectSameRows), { numRuns: 400 }));

  test('any formula with opaque parts keeps its meaning', () =>
    fc.assert(
      fc.asyncProperty(formulas([...OPAQUE, ...PREDICATES.slice(0, 25)]), async (where) => {
        await expectSameCount(`t WHERE ${where}`);
      }),
      { numRuns: 200 },
    ));
});

describe('joins', () => {
  test.each([
    ['a JOIN b USING (x) WHERE x > 1', []],
    ['a NATURAL JOIN b', []],
    ['a, a a2 WHERE a.x = a2.y AND a.y < a2.x', []],
    ['public.a JOIN "Other Schema"."a ""b" ON public.a.x = "a ""b"."The X"', []],
    ['a AS p (one, two) JOIN b ON one = b.y', []],
    ['(a JOIN b USING (x)) j WHERE j.x = 2', []],
    ['a, b WHERE (a.x = b.x AND a.y = 1) OR (b.y = 2 AND a.x = b.x)', []],
    ['a LEFT JOIN b ON a.x = b.x AND b.y = 1 AND a.y = 2', ['left']],
    ['a LEFT JOIN b ON a.x = b.x WHERE b.y > 1', []],
    ['a LEFT JOIN b ON a.x = b.x WHERE b.x IS NULL', ['anti']],
    ['a LEFT JOIN b ON a.x = b.x WHERE b.y IS NULL', ['left']],
    ['a LEFT JOIN sure ON a.x = sure.x WHERE sure.y IS NULL', ['anti']],
    ['a LEFT JOIN (b LEFT JOIN sure ON b.x = sure.x) ON a.x = b.x WHERE sure.y IS NULL', ['left', 'left']],
    ['a LEFT JOIN b ON a.x = b.x WHERE coalesce(b.y, 1) = 1', ['left']],
    ['a LEFT JOIN b ON a.x = b.x JOIN a c ON c.y = b.y', []],
    ['b RIGHT JOIN a USING (x) WHERE x > 3', ['left']],
    ['a FULL JOIN b USING (x) WHERE x > 3', ['full']],
    ['a FULL JOIN b ON a.x = b.x WHERE b.y = 1', ['left']],
    ['a WHERE EXISTS (SELECT FROM b WHERE b.x = a.x AND y > 1 LIMIT 1)', ['semi']],
    ['a WHERE NOT EXISTS (SELECT FROM b WHERE b.x = a.x AND a.y = 1)', ['anti']],
    ['a WHERE x IN (SELECT DISTINCT x FROM a WHERE y = 1)', ['semi']],
    ['a WHERE (x, y) IN (SELECT * FROM b)', ['semi']],
    ['a WHERE x > ANY (SELECT y FROM b GROUP BY y)', ['semi']],
    ['a WHERE EXISTS (SELECT FROM b WHERE x = a.x AND NOT EXISTS (SELECT FROM a WHERE x = b.y))', ['anti', 'semi']],
    ['a LEFT JOIN b ON a.x = b.x AND b.y IN (SELECT y FROM a)', ['semi', 'left']],
    ['(SELECT x AS k, y + 1 AS z FROM a WHERE y > 1) s JOIN b ON k = b.x WHERE z = 3', []],
    ['a LEFT JOIN (SELECT b.* FROM b, a WHERE b.y = a.y) s ON s.x = a.x', ['left']],
    ['a, LATERAL (SELECT y FROM b WHERE b.x = a.x) s WHERE s.y > 1', []],
    ['a LEFT JOIN LATERAL (SELECT y FROM b WHERE b.x = a.x) s ON true', ['left']],
    ['a LEFT JOIN b USING (x), LATERAL (SELECT FROM a c WHERE c.y = b.y) s', []],
    ['a, (SELECT 2 AS least) wanted WHERE x > wanted.least', []],
  ])('%s', async (fromWhere, kinds) => {
    const query = await expectSameCount(fromWhere);
    expect((query.specialJoins ?? []).map((join) => join.kind)).toEqual(kinds);
  });

  test('CTEs are inlined at each use, see earlier ones, and hide tables of their name', async () => {
    const ctes = 'WITH a (k) AS (SELECT x FROM a WHERE y > 1), few AS MATERIALIZED (SELECT k FROM a WHERE k < 5)';
    const query = await expectSameCount('few JOIN a USING (k)', ctes);
    expect(query.tables.map(({ alias, filters }) => [alias, filters.length])).toEqual([
      ['a', 2],
      ['a_1', 1],
    ]);
  });

  /** Draws a tree of joins over tables t0, t1, ... with clauses on any tables in reach. */
  function drawStatement(draws: number[]) {
    let [next, tables] = [0, 0];
    const pick = <T>(choices: T[]) => choices[draws[next++ % draws.length] % choices.length];
    const column = (aliases: string[]) => `${pick(aliases)}.${pick(['x', 'y'])}`;
    const clause = (all: string[]) => {
      const [p, q, inner] = [column(all), column(all), `s${next}`];
      const subquery = `SELECT ${inner}.y FROM b ${inner} WHERE ${inner}.x`;
      const plain = [`${p} > 1`, `${p} IS NULL`, `${p} IS NOT NULL`, `${p} = ${q}`, `(${p} = 2 OR ${q} IS NULL)`];
      const linked = [`EXISTS (${subquery} = ${p})`, `NOT EXISTS (${subquery} = ${p})`, `${p} IN (${subquery} > 1)`];
      return { plain: pick([...plain, `coalesce(${p}, 1) < 3`, 'true']), linked: pick(linked) };
    };
    const tree = (size: number): [string, string[]] => {
      if (size === 1) {
        const alias = `t${tables++}`;
        return [`${pick(['a', 'b', '(SELECT * FROM a WHERE y < 3)'])} ${alias}`, [alias]];
      }
      const leftSize = pick([...Array(size - 1).keys()]) + 1;
      const [[left, lefts], [right, rights]] = [tree(leftSize), tree(size - leftSize)];
      const all = [...lefts, ...rights];
      const on = `${column(lefts)} = ${column(rights)} AND ${clause(all).plain}`;
      return [`(${left} ${pick(['', 'LEFT', 'LEFT', 'RIGHT', 'FULL'])} JOIN ${right} ON ${on})`, all];
    };
    const [from, all] = tree(pick([2, 3, 3, 4]));
    return `${from} WHERE ${clause(all).plain} AND ${pick(['true', 'true', clause(all).linked])}`;
  }

  test('any tree of inner, outer, semi and anti joins keeps its count', () => {
    const statements = fc.array(fc.nat(839), { minLength: 80, maxLength: 80 }).map(drawStatement);
    return fc.assert(
      fc.asyncProperty(fc.noShrink(fc.noBias(statements)), async (fromWhere) => {
        await expectSameCount(fromWhere);
      }),
      { numRuns: 500 },
    );
  });
});
