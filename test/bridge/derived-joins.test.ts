import { beforeEach, describe, expect, test } from 'vitest';
import { errorOf, expectCount, expectNoProbe, useProbes } from './probe-fixture.js';

const bridge = useProbes(
  `SET default_statistics_target = 30;
  -- Each shop lies in one region. Shop 1 has a quarter of the sales.
  CREATE TABLE sales AS SELECT id, shop, shop / 20 AS region, 'c' || shop AS code, id % 7 AS amount
  FROM generate_series(1, 24000) id, LATERAL (SELECT CASE WHEN id % 4 = 0 THEN 1 ELSE 2 + id / 4 % 399 END AS shop) s;
  CREATE INDEX ON sales (shop);
  -- A binary tree, whose root is 1.
  CREATE TABLE nodes AS SELECT id, nullif(id / 2, 0) AS parent FROM generate_series(1, 4095) id;
  CREATE UNIQUE INDEX ON nodes (id);
  CREATE INDEX ON nodes (parent);
  CREATE VIEW totals AS SELECT shop, region, sum(amount) AS amount FROM sales GROUP BY 1, 2;
  CREATE ROLE clerk;
  ANALYZE`,
);

describe('several keys', () => {
  test.each([
    'SELECT 1 FROM sales JOIN totals USING (shop, region)',
    'SELECT 1 FROM totals a JOIN totals b USING (shop, region)',
    'SELECT 1 FROM sales JOIN (SELECT DISTINCT code, region FROM sales) d USING (code, region)',
    'WITH t AS MATERIALIZED (TABLE totals) SELECT 1 FROM sales JOIN t a USING (shop, region) JOIN t b USING (shop, region)',
    `SELECT 1 FROM sales JOIN (SELECT shop, region FROM totals INTERSECT SELECT shop, region FROM totals) i
      USING (shop, region)`,
  ])('%s', (sql) => expectCount(bridge.db, sql));
});

describe('scalar subqueries', () => {
  const SQL = 'SELECT * FROM sales WHERE shop = (SELECT parent FROM nodes WHERE id = 3)';

  // The first statement of a session shows that the daemon allows probes.
  beforeEach(() => bridge.db.explain('SELECT * FROM sales WHERE amount = 1'));

  test.each([SQL, 'SELECT * FROM sales WHERE id <= (SELECT DISTINCT parent * 10 FROM nodes WHERE id IN (80, 81))'])(
    '%s',
    (sql) => expectCount(bridge.db, sql),
  );

  test('the daemon is told the value', async () => {
    const [request] = await bridge.requestsFor(SQL);
    expect(request.tables[0].filters[0].predicate).toEqual({ kind: 'compare', column: 'shop', op: '=', value: '1' });
  });

  test('a kept plan still runs the subquery', async () => {
    await bridge.db.rows(`BEGIN; PREPARE p AS ${SQL}`);
    expect(await bridge.db.rows('EXECUTE p')).toHaveLength(6000);
    await bridge.db.rows('UPDATE nodes SET parent = 9 WHERE id = 3');
    expect(await bridge.db.rows('EXECUTE p')).toHaveLength(48);
  });

  test('a value that an operator would refuse raises no error', async () => {
    const sql = "SELECT * FROM sales WHERE id < 0 AND code ~ (SELECT '(' || parent FROM nodes WHERE id = 3)";
    expect(await bridge.db.rows(sql)).toEqual([]);
  });

  test('a value that the role may not see is not read', async () => {
    await bridge.db.rows(`BEGIN; GRANT SELECT ON sales, nodes TO clerk; ALTER TABLE nodes ENABLE ROW LEVEL SECURITY;
      CREATE POLICY own ON nodes USING (id > 5); SET LOCAL ROLE clerk`);
    await expectNoProbe(bridge.db, SQL);
  });
});

describe('conditions on aggregates', () => {
  const grouped = (keys: string, having: string, from = 'sales') =>
    `SELECT * FROM (SELECT ${keys} FROM ${from} GROUP BY 1 HAVING ${having} OFFSET 0) g`;

  test.each([
    grouped('shop', 'count(*) BETWEEN 2 AND 900'),
    grouped('shop', 'sum(amount) > 2000'),
    grouped('region', 'avg(amount::numeric) BETWEEN 1 AND 5 AND count(code) > 100'),
    grouped('sales.id / 4', 'count(*) BETWEEN 2 AND 9'),
    grouped('shop', 'count(*) BETWEEN 2 AND 900', 'sales JOIN nodes ON nodes.id = shop'),
    'WITH t AS MATERIALIZED (TABLE totals) SELECT * FROM t WHERE amount BETWEEN 1 AND 2000',
    'SELECT 1 FROM sales JOIN totals t USING (shop, region) WHERE t.amount BETWEEN 1 AND 90000',
  ])('%s', (sql) => expectCount(bridge.db, sql));

  test.each([
    ['an aggregate that a sample cannot tell', grouped('shop', 'count(DISTINCT amount) = 7')],
    ['a join that multiplies the rows', grouped('nodes.id', 'count(*) > 70', 'sales JOIN nodes ON nodes.id = shop')],
    ['a condition that fails', grouped('shop', '1 / (count(*) * 0) = 1')],
  ])("%s keeps PostgreSQL's share", async (_, sql) => {
    expect(String((await bridge.db.explain(sql)).rowcast.Probes)).not.toContain('HAVING');
  });
});

describe('a few values', () => {
  test.each([
    'SELECT 1 FROM sales JOIN unnest(ARRAY[1, 5, 9]) shop USING (shop)',
    "SELECT 1 FROM sales JOIN unnest('{c1,c5,NULL}'::text[]) WITH ORDINALITY u (code, place) USING (code)",
    "SELECT 1 FROM sales JOIN (VALUES ('a', 1), ('b', 7)) v (label, shop) USING (shop)",
    'SELECT 1 FROM sales WHERE shop IN (SELECT * FROM unnest(ARRAY[1::bigint, 1, 2]))',
    'SELECT 1 FROM sales WHERE shop IN (SELECT unnest(ARRAY[1, 2]))',
    'SELECT 1 FROM (VALUES (1), (2)) v (shop) LEFT JOIN sales USING (shop)',
    'WITH v (shop) AS MATERIALIZED (VALUES (1), (2)) SELECT 1 FROM v JOIN sales USING (shop)',
    'SELECT 1 FROM sales JOIN (SELECT DISTINCT parent AS shop FROM nodes WHERE id < 6) n USING (shop)',
    `SELECT 1 FROM (SELECT shop FROM sales UNION ALL SELECT shop + 0 FROM sales) u JOIN nodes ON nodes.id = shop
      WHERE nodes.id < 3`,
    'WITH c AS MATERIALIZED (TABLE sales) SELECT 1 FROM c JOIN nodes ON nodes.id = shop WHERE nodes.id < 3',
  ])('%s', (sql) => expectCount(bridge.db, sql));

  test('a table that the role may not read is not looked into', async () => {
    await bridge.db.rows(`BEGIN; GRANT SELECT ON sales TO clerk; ALTER TABLE sales ENABLE ROW LEVEL SECURITY;
      CREATE POLICY own ON sales USING (region = 3); SET LOCAL ROLE clerk`);
    await expectNoProbe(bridge.db, 'SELECT 1 FROM sales JOIN unnest(ARRAY[1, 5, 9]) shop USING (shop)');
  });
});

describe('recursive CTEs', () => {
  const up = (start: string, all = 'ALL') =>
    `WITH RECURSIVE r (id) AS (${start} UNION ${all} SELECT parent FROM nodes JOIN r USING (id))`;
  const down = (root: number) => `WITH RECURSIVE r AS (SELECT id FROM nodes WHERE id = ${root}
    UNION ALL SELECT n.id FROM nodes n JOIN r ON n.parent = r.id)`;

  test.each([
    `${up('SELECT 9')} TABLE r`,
    `${up('VALUES (9), (40)', '')} TABLE r`,
    `${down(600)} TABLE r`,
    `${down(600)} SELECT 1 FROM r JOIN nodes USING (id)`,
    `${down(100)} SELECT 1 FROM sales JOIN r ON shop = r.id`,
  ])('%s', (sql) => expectCount(bridge.db, sql));

  test('a large subtree gets at least the rows that were reached', async () => {
    const { rows, rowcast } = await bridge.db.explain(`${down(1)} TABLE r`);
    expect(rows).toBeGreaterThan(250);
    expect(rowcast.Probes).toContain('at least');
  });

  test('a cycle ends the walk', async () => {
    await bridge.db.rows('BEGIN; UPDATE nodes SET parent = 8 WHERE id = 1');
    await expectCount(bridge.db, `${up('SELECT 8', '')} TABLE r`);
  });
});

describe('temporary tables', () => {
  const JOIN = 'SELECT 1 FROM sales JOIN picked USING (shop)';

  test.each([
    ['a few rows', 'SELECT generate_series(5, 7) AS shop'],
    ['a few rows with a common value, analyzed', 'SELECT generate_series(1, 3) AS shop; ANALYZE picked'],
    ['many distinct values', 'SELECT generate_series(1, 9000) AS shop'],
  ])('%s', async (_, rows) => {
    await bridge.db.rows(`CREATE TEMP TABLE picked AS ${rows}`);
    await expectCount(bridge.db, JOIN);
  });

  test('a filter on one is probed, and the daemon is not told of it', async () => {
    await bridge.db.rows('CREATE TEMP TABLE picked AS SELECT id % 2 AS shop FROM generate_series(1, 3000) id');
    await expectCount(bridge.db, 'SELECT 1 FROM nodes JOIN picked ON picked.shop + 1 = nodes.id WHERE shop = 1');
    expect(JSON.stringify(bridge.daemon.requests)).not.toContain('picked');
  });

  test('a kept plan is made again when the table has grown', async () => {
    const { db } = bridge;
    await db.rows(`BEGIN; CREATE TEMP TABLE picked AS SELECT 5 AS shop; PREPARE p AS ${JOIN}`);
    const planned = async () => (await db.explain('EXECUTE p')).scanOf('picked')['Plan Rows'];
    expect(await planned()).toBe(1);
    await db.rows('INSERT INTO picked SELECT generate_series(1, 5000)');
    expect(errorOf(await planned(), 5000)).toBeLessThan(1.2);
  });

  test('an empty one is about to be filled, and keeps its assumed size', async () => {
    await bridge.db.rows('CREATE TEMP TABLE picked (shop integer)');
    expect((await bridge.db.explain(JOIN)).scanOf('picked')['Plan Rows']).toBe(2550);
  });
});
