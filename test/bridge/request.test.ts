import { describe, expect, test } from 'vitest';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useBridge } from './fixture.js';

const bridge = useBridge(`${SHOP_SQL}
  CREATE TYPE mood AS ENUM ('sad', 'glad');
  CREATE DOMAIN positive AS integer CHECK (VALUE > 0);
  CREATE SCHEMA "Odd ""one";
  CREATE TABLE "Odd ""one"."Tab\\le" ("Col umn" integer);
  CREATE TABLE typed (i integer, j bigint, n numeric, r real, f float8, t text, v varchar(9), c char(4), b boolean,
    d date, ts timestamp, tz timestamptz, tm time, u uuid, m mood, p positive, doc jsonb);
  CREATE TABLE parent (x integer);
  CREATE TABLE child () INHERITS (parent);
  INSERT INTO parent VALUES (1); INSERT INTO child VALUES (2), (3);
  CREATE SCHEMA tricks;
  CREATE OPERATOR tricks.= (LEFTARG = integer, RIGHTARG = integer, FUNCTION = int4lt);
  ANALYZE`);

const compare = (column: string, op: string, value: string) => ({ kind: 'compare', column, op, value });
const not = (arg: object) => ({ kind: 'not', arg });
const isNull = (column: string) => ({ kind: 'null', column });
const like = (column: string, pattern: string, ignoreCase = false) => ({ kind: 'like', column, pattern, ignoreCase });
const OPAQUE = { kind: 'opaque' };
const UUID = 'a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11';

async function predicateOf(where: string) {
  await bridge.db.rows('SET rowcast.send_sql = on');
  const [query] = await bridge.requestsFor(`SELECT * FROM typed WHERE ${where}`);
  return query.tables[0].filters[0].predicate;
}

describe('filters', () => {
  test('are translated, whatever the session prints constants as', async () => {
    await bridge.db.rows("SET DateStyle = 'German'; SET TimeZone = 'Asia/Kolkata'; SET extra_float_digits = -10");
    const cases: Record<string, object> = {
      '5 < i': compare('i', '>', '5'),
      'i <> -5': compare('i', '<>', '-5'),
      'i >= 1.5': compare('i', '>=', '1.5'),
      'j = 9007199254740993': compare('j', '=', '9007199254740993'),
      'n <= 1.500000000000000000001': compare('n', '<=', '1.500000000000000000001'),
      "n = 'NaN'": compare('n', '=', 'NaN'),
      "r = '0.1'": compare('r', '=', String(Math.fround(0.1))),
      'f > 0.12345678901234': compare('f', '>', '0.12345678901234'),
      "f < '-Infinity'": compare('f', '<', '-Infinity'),
      "t = E'\"é\\\\\\n😀'": compare('t', '=', '"é\\\n😀'),
      "v > 'a'": compare('v', '>', 'a'),
      "c = 'ab'::text": compare('c', '=', 'ab'),
      b: compare('b', '=', 't'),
      'NOT b': not(compare('b', '=', 't')),
      'b IS NOT TRUE': { kind: 'or', args: [compare('b', '=', 'f'), isNull('b')] },
      'b IS FALSE': { kind: 'and', args: [compare('b', '=', 'f'), not(isNull('b'))] },
      "d = '2020-03-04'": compare('d', '=', '2020-03-04'),
      "d > '0044-03-15 BC'": compare('d', '>', '0044-03-15 BC'),
      "d < 'infinity'": compare('d', '<', 'infinity'),
      "ts < '2020-03-04 05:06:07.25'": compare('ts', '<', '2020-03-04 05:06:07.25'),
      "ts < '2020-03-04 00:00+00'::timestamptz": compare('ts', '<', '2020-03-04 05:30:00'),
      "tz > '2020-03-04 05:30'": compare('tz', '>', '2020-03-04 00:00:00+00'),
      "tz > '2020-03-04'::date": compare('tz', '>', '2020-03-04 00:00:00+05:30'),
      "tm > '12:30'": compare('tm', '>', '12:30:00'),
      [`u = '${UUID}'`]: compare('u', '=', UUID),
      "m > 'sad'": compare('m', '>', 'sad'),
      'p = 4': compare('p', '=', '4'),
      "t = current_setting('TimeZone')": compare('t', '=', 'Asia/Kolkata'),
      'i IN (1, NULL, 3)': { kind: 'in', column: 'i', values: ['1', null, '3'] },
      "v NOT IN ('a', 'b')": not({ kind: 'in', column: 'v', values: ['a', 'b'] }),
      "m = ANY ('{sad,glad}')": { kind: 'in', column: 'm', values: ['sad', 'glad'] },
      "i > ALL ('{1,2}')": { kind: 'and', args: [compare('i', '>', '1'), compare('i', '>', '2')] },
      "t LIKE ANY ('{a%,b_}')": { kind: 'or', args: [like('t', 'a%'), like('t', 'b_')] },
      "v NOT ILIKE '%x'": not(like('v', '%x', true)),
      "t LIKE 'a!%' ESCAPE '!'": like('t', 'a\\%'),
      'doc IS NOT NULL': not(isNull('doc')),
      'i IS DISTINCT FROM 3': { kind: 'or', args: [isNull('i'), compare('i', '<>', '3')] },
      'i < j': { kind: 'columns', left: 'i', op: '<', right: 'j' },
      'i = 1 OR (j = 2 AND t IS NULL)': {
        kind: 'or',
        args: [compare('i', '=', '1'), { kind: 'and', args: [compare('j', '=', '2'), isNull('t')] }],
      },
    };
    for (const [where, expected] of Object.entries(cases)) expect(await predicateOf(where), where).toEqual(expected);
  });

  test('are opaque where a model could misread them', async () => {
    const nested = Array.from({ length: 20 }).reduce((inner, _, i) => `i = ${i} OR (j = ${i} AND (${inner}))`, 'b');
    for (const where of [
      "lower(t) = 'a'",
      'i OPERATOR(tricks.=) 3',
      't > \'a\' COLLATE "POSIX"',
      'n::integer = 3',
      "i::text = '3'",
      "c::text LIKE 'a'",
      'ts < tz',
      'i = random()',
      'i = (SELECT 3)',
      "doc = '{}'",
      "i = 1 OR lower(t) = 'a'",
      `t = '${'x'.repeat(5000)}'`,
      `i IN (${Array.from({ length: 1001 }, (_, i) => i)})`,
      nested as string,
    ]) {
      expect(await predicateOf(where), where.slice(0, 60)).toEqual(OPAQUE);
    }
  });

  test('are opaque if their constants would not fit in a request', async () => {
    const list = Array.from({ length: 400 }, (_, i) => `'${String(i).padEnd(4000, 'x')}'`);
    const [{ tables }] = await bridge.requestsFor(`SELECT * FROM typed WHERE t IN (${list}) AND i = 1`);
    expect(tables[0].filters.map(({ predicate }) => predicate)).toContainEqual(OPAQUE);
  });

  test("multiply to PostgreSQL's estimate, the two ends of a range too", async () => {
    const [{ tables }] = await bridge.requestsFor('SELECT * FROM orders WHERE id > 9000 AND paid AND id < 10000');
    const rows = tables[0].filters.reduce((product, filter) => product * (filter.selectivity ?? 1), 20_000);
    expect(tables[0].tuples).toBe(20_000);
    expect(Math.round(rows)).toBe(tables[0].rows);
  });

  test('carry SQL only when rowcast.send_sql is on, over the real column names', async () => {
    const sql = 'SELECT * FROM products AS "P"(a, b) WHERE length(b) > 3 AND price > 1 AND a < random()';
    const texts = async () => (await bridge.requestsFor(sql))[0].tables[0].filters.map((filter) => filter.sql);
    expect(await texts()).toEqual([undefined, undefined, undefined]);
    await bridge.db.rows('SET rowcast.send_sql = on');
    expect(await texts()).toEqual(['(length("P".name) > 3)', undefined, undefined]);
  });

  test.each([
    ['LATIN1', "E'\\xe9'", compare('t', '=', 'é')],
    ['WIN1252', "E'\\x81'", OPAQUE],
    ['SQL_ASCII', "E'\\xe9'", OPAQUE],
    ['SQL_ASCII', "E'\\xc3\\xa9'", compare('t', '=', 'é')],
  ])('are valid UTF-8 in a %s database: %s', async (encoding, constant, expected) => {
    const name = `encoded_${bridge.daemon.port}`;
    await bridge.db.rows(`CREATE DATABASE ${name} TEMPLATE template0 ENCODING '${encoding}'`);
    const session = await bridge.open(new URL(name, bridge.server.url).href);
    await session.rows(`CREATE TABLE words (t text, i integer); SELECT * FROM words WHERE t = ${constant} AND i > 1`);
    const predicates = bridge.daemon.requests[0].tables[0].filters.map((filter) => filter.predicate);
    expect(predicates).toContainEqual(expected);
  });
});

describe('tables', () => {
  test('carry their identity', async () => {
    const [query] = await bridge.requestsFor('SELECT * FROM "Odd ""one"."Tab\\le" x WHERE "Col umn" = 1');
    const oid = await bridge.db.value(`SELECT '"Odd ""one"."Tab\\le"'::regclass::oid`);
    const system = await bridge.db.value('SELECT system_identifier::text FROM pg_control_system()');
    expect(query.database).toEqual({ name: 'postgres', system });
    expect(query.tables).toMatchObject([
      { alias: 'x', schema: 'Odd "one', name: 'Tab\\le', oid, columns: [{ name: 'Col umn', number: 1, typeOid: 23 }] },
    ]);
  });

  test('an inheritance parent is its whole tree', async () => {
    const [query] = await bridge.requestsFor('SELECT * FROM parent WHERE x > 0');
    expect(query.tables).toMatchObject([{ name: 'parent', tuples: 3 }]);
  });

  test.each([
    'SELECT * FROM ONLY parent WHERE x > 0',
    'SELECT * FROM orders TABLESAMPLE SYSTEM (10) WHERE quantity > 1',
    'SELECT * FROM pg_class WHERE relpages > 1',
    'SELECT * FROM scratch WHERE x > 1',
    'SELECT * FROM orders',
    'SELECT * FROM orders, products',
    'SELECT * FROM orders WHERE quantity + random() > 3',
  ])('nothing is asked for: %s', async (sql) => {
    await bridge.db.rows('CREATE TEMP TABLE scratch (x integer)');
    expect(await bridge.requestsFor(sql)).toEqual([]);
  });
});

describe('joins', () => {
  const FROM = 'SELECT * FROM customers c, orders o, reviews r WHERE';
  const pairsOf = (query: { joins: readonly { left: { table: number }; right: { table: number } }[] }) =>
    query.joins.map(({ left, right }) => `${left.table}-${right.table}`).sort();

  test('include implied equalities, also through a left-out relation', async () => {
    const [query] = await bridge.requestsFor(`${FROM} c.id = o.customer_id AND c.id = r.customer_id`);
    expect(pairsOf(query)).toEqual(['0-1', '0-2', '1-2']);
    expect(query.joins[0].selectivity).toBeCloseTo(1 / 2000, 6);
    const [through] = await bridge.requestsFor(
      'SELECT * FROM orders o, generate_series(1, 9) g, reviews r WHERE o.id = g AND g = r.id',
    );
    expect(pairsOf(through)).toEqual(['0-1']);
  });

  test('keep the equalities of a class with a constant, but not with a parameter', async () => {
    const sql = 'SELECT * FROM orders o JOIN reviews r USING (customer_id) WHERE paid AND customer_id =';
    expect(await bridge.requestsFor(`${sql} 7`)).toMatchObject([{ joins: [{ selectivity: 1 }] }]);
    expect(await bridge.requestsFor(`${sql} (SELECT 7)`)).toMatchObject([
      { joins: [], conditions: [{ tables: 3, selectivity: 1 }] },
    ]);
  });

  test('do not tie columns that only equal the same constant', async () => {
    const [query] = await bridge.requestsFor(
      `${FROM} c.id = o.customer_id AND c.age = 30 AND o.quantity = 30 AND r.id = 30`,
    );
    expect(query.joins).toMatchObject([{ left: { column: 'id' }, right: { column: 'customer_id' } }]);
  });

  test('send an expression of a class as one condition', async () => {
    const [query] = await bridge.requestsFor(`${FROM} c.id + 1 = o.customer_id AND c.id + 1 = r.customer_id`);
    expect(pairsOf(query)).toEqual(['1-2']);
    expect(query.conditions).toHaveLength(1);
  });

  test('do not count twice the filters that PostgreSQL derives from an OR', async () => {
    const sql = `SELECT * FROM customers c, orders o WHERE c.id = o.customer_id
      AND (c.tier = 'gold' AND o.quantity = 3 OR c.tier = 'silver' AND o.quantity = 4)`;
    const [{ tables, joins, conditions = [] }] = await bridge.requestsFor(sql);
    const clauses = [...tables.flatMap((table) => table.filters), ...joins, ...conditions];
    const rows = clauses.reduce((product, clause) => product * (clause.selectivity ?? 1), 2000 * 20_000);
    expect(clauses).toHaveLength(4);
    expect(rows / (await bridge.db.explain(sql)).rows).toBeCloseTo(1, 1);
  });

  test('tell an ON clause from a WHERE clause that waits for it', async () => {
    const [query] = await bridge.requestsFor(`SELECT * FROM customers c
      LEFT JOIN orders o ON o.customer_id = c.id AND c.age > 30 WHERE coalesce(o.quantity, 0) < 3`);
    expect(query).toMatchObject({ specialJoins: [{ kind: 'left', left: 1, right: 2 }], joins: [{ on: 0 }] });
    expect(query.conditions?.map(({ tables, on }) => [tables, on]).sort()).toEqual([
      [3, undefined],
      [3, 0],
    ]);
  });

  test('call a left join an anti join when only its unmatched rows are kept', async () => {
    const left = 'SELECT * FROM customers c LEFT JOIN orders o ON o.customer_id = c.id WHERE';
    const shapeOf = async (where: string) => {
      const [{ specialJoins, conditions = [] }] = await bridge.requestsFor(`${left} ${where}`);
      return [specialJoins?.[0].kind, conditions.length];
    };
    expect(await shapeOf('o.id IS NULL')).toEqual(['anti', 0]);
    expect(await shapeOf('o.quantity IS NULL')).toEqual(['left', 1]);
    // PostgreSQL 19 makes this an anti join itself.
    const beside = bridge.server.installation.major >= 19 ? ['anti', 1] : ['left', 2];
    expect(await shapeOf('o.id IS NULL AND coalesce(o.quantity, 0) = 0')).toEqual(beside);
    bridge.answer({ 'c o': 321 });
    expect((await bridge.db.explain(`${left} o.id IS NULL`)).rows).toBe(321);
  });

  test("tie a semi join's side to its class once", async () => {
    const [query] = await bridge.requestsFor(`SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id
      WHERE EXISTS (SELECT FROM reviews r WHERE r.customer_id = c.id)`);
    expect(query.specialJoins).toEqual([{ kind: 'semi', left: 1, right: 4 }]);
    expect(query.joins.map(({ right, on }) => [right.table, on])).toEqual([
      [1, undefined],
      [2, 0],
    ]);
  });
});
