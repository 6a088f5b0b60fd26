import { describe, expect, test } from 'vitest';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { PRELOADED, useBridge } from './fixture.js';
import { namesOf } from './mock-daemon.js';

const bridge = useBridge(
  `${SHOP_SQL}
  CREATE TABLE events (tags text[], id integer, day integer, kind integer) PARTITION BY RANGE (day);
  CREATE TABLE events_1 PARTITION OF events FOR VALUES FROM (0) TO (10);
  CREATE TABLE events_2 PARTITION OF events FOR VALUES FROM (10) TO (30) PARTITION BY RANGE (day);
  CREATE TABLE events_2a (kind integer, day integer, id integer, tags text[]);
  ALTER TABLE events_2 ATTACH PARTITION events_2a FOR VALUES FROM (10) TO (20);
  CREATE TABLE events_2b PARTITION OF events_2 FOR VALUES FROM (20) TO (30);
  INSERT INTO events SELECT ARRAY['tag' || i % 1000], i, i % 30, i % 7 FROM generate_series(1, 15000) i;
  CREATE INDEX ON events USING gin (tags);
  CREATE UNIQUE INDEX ON events (id, day);
  CREATE VIEW gold AS SELECT * FROM customers c WHERE tier = 'gold';
  CREATE FUNCTION orders_of(who integer) RETURNS bigint IMMUTABLE LANGUAGE plpgsql AS
    'BEGIN RETURN (SELECT count(*) FROM orders inside WHERE customer_id = who); END';
  CREATE FUNCTION fails() RETURNS integer STABLE LANGUAGE plpgsql AS 'BEGIN RAISE EXCEPTION ''in planning''; END';
  ANALYZE`,
  { ...PRELOADED, max_parallel_workers_per_gather: 0 },
);

const JOIN = "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'";
const THREE = `SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id JOIN products p ON p.id = o.product_id
  WHERE c.tier = 'gold'`;
const PARALLEL = `SET max_parallel_workers_per_gather = 2; SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0;
  SET min_parallel_table_scan_size = 0`;

test('what is planned while the daemon answers leaves every cost as PostgreSQL has it', async () => {
  await bridge.db.rows('SET enable_hashjoin = off; SET enable_nestloop = off');
  // Keys of unequal ranges let a merge join stop early, on one side only.
  const tables = ['customers c', 'products p', 'orders o'];
  for (const first of tables.keys()) {
    const from = [...tables.slice(first), ...tables.slice(0, first)];
    for (const where of ['c.age > 70', 'p.id % 2 = 0', 'o.paid']) {
      const sql = `SELECT * FROM ${from} WHERE c.id = o.id AND p.id = o.id AND ${where}`;
      const { plan, rowcast } = await bridge.db.explain(sql);
      expect(rowcast).toMatchObject({ Requests: 1, Used: false });
      expect(plan).toEqual((await bridge.db.natively(() => bridge.db.explain(sql))).plan);
    }
  }
});

describe('counts', () => {
  test('reach tables and joins, in one request', async () => {
    bridge.answer({ c: 777, o: 19_000, 'c o': 4242 });
    const { rows, scanOf, rowcast } = await bridge.db.explain(JOIN);
    expect([rows, scanOf('c')['Plan Rows'], scanOf('o')['Plan Rows']]).toEqual([4242, 777, 19_000]);
    expect(rowcast).toMatchObject({ Used: true, Counts: 3, Requests: 1 });
  });

  test("a table's count changes the join method", async () => {
    bridge.answer({ c: 1, o: 20_000 });
    expect((await bridge.db.explain(JOIN)).types[0]).toBe('Nested Loop');
    bridge.answer({ c: 2000, o: 20_000 });
    expect((await bridge.db.explain(JOIN)).types[0]).toBe('Hash Join');
  });

  test.each(['off', 'on'])("a join's count changes the join order, with GEQO %s", async (geqo) => {
    await bridge.db.rows(`SET geqo = ${geqo}; SET geqo_threshold = 2`);
    const lastJoined = async (co: number, op: number) => {
      bridge.answer({ 'c o': co, 'o p': op, 'c o p': 50 });
      const { nodes } = await bridge.db.explain(THREE);
      return nodes.filter((node) => node['Join Type']).map((node) => node['Plan Rows']);
    };
    expect(await lastJoined(7, 5_000_000)).toEqual([50, 7]);
    expect(await lastJoined(5_000_000, 9)).toEqual([50, 9]);
  });

  test("a count changes a table's scan", async () => {
    const sql = 'SELECT * FROM orders o WHERE customer_id + 0 = 1 OR customer_id = 1500';
    const narrow = 'SELECT * FROM orders o WHERE customer_id = 1500';
    bridge.answer({ o: 19_000 });
    expect((await bridge.db.explain(narrow)).types).toEqual(['Seq Scan']);
    bridge.answer({ o: 2 });
    expect((await bridge.db.explain(narrow)).types).not.toContain('Seq Scan');
    expect((await bridge.db.explain(sql)).types).toEqual(['Seq Scan']);
  });

  test("one arm of a bitmap OR is not given the whole table's count", async () => {
    bridge.answer({ o: 300 });
    const { nodes, rows } = await bridge.db.explain('SELECT * FROM orders o WHERE id = 5 OR customer_id = 1500');
    expect(rows).toBe(300);
    expect(nodes.find((node) => node['Index Name'] === 'orders_pkey')?.['Plan Rows']).toBe(1);
  });

  test('a parameterised scan gets the rows and the cost of one probe', async () => {
    await bridge.db.rows('SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off');
    const probe = async (joined: number) => {
      bridge.answer({ c: 4, o: 20_000, 'c o': joined });
      return (await bridge.db.explain(JOIN)).scanOf('o');
    };
    const [few, many] = [await probe(12), await probe(1200)];
    expect([few['Plan Rows'], many['Plan Rows']]).toEqual([3, 300]);
    expect(many['Total Cost']).toBeGreaterThan(5 * few['Total Cost']);
  });

  test("a probe's rows fit the whole outer side, whichever table supplies the key", async () => {
    await bridge.db.rows(`SET enable_hashjoin = off; SET enable_mergejoin = off; SET enable_material = off;
      SET join_collapse_limit = 1`);
    bridge.answer({ c: 4, r: 5000, o: 20_000, 'c r': 8, 'c o': 12, 'o r': 15_000, 'c o r': 800 });
    const { scanOf } = await bridge.db.explain(`SELECT * FROM customers c JOIN reviews r ON r.customer_id = c.id
      JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'`);
    expect(scanOf('o')['Plan Rows']).toBe(100);
  });

  test.each(['hashjoin', 'mergejoin'])('a %s pays for the rows that it yields', async (method) => {
    await bridge.db.rows(`SET enable_nestloop = off; SET enable_hashjoin = off; SET enable_mergejoin = off;
      SET enable_${method} = on`);
    const costOf = async (joined: number) => {
      bridge.answer({ 'o r': joined });
      return (await bridge.db.explain('SELECT * FROM orders o JOIN reviews r USING (customer_id)')).plan['Total Cost'];
    };
    const cpuTupleCost = 0.01;
    expect((await costOf(5e7)) - (await costOf(4e7))).toBeGreaterThan(0.99 * 1e7 * cpuTupleCost);
  });

  test('a probe of a unique key stays one row', async () => {
    bridge.answer({ o: 2, c: 2000, 'c o': 100 });
    const sql = 'SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id WHERE o.quantity = 3';
    expect((await bridge.db.explain(sql)).scanOf('c')).toMatchObject({ 'Node Type': 'Index Scan', 'Plan Rows': 1 });
  });

  test('an impossible count is held to what the pages can hold', async () => {
    bridge.answer({ p: 1e30 });
    const pages = await bridge.db.value("SELECT relpages FROM pg_class WHERE relname = 'products'");
    expect((await bridge.db.explain('SELECT * FROM products p WHERE price > 3')).rows).toBe(pages * 291 + 1);
  });

  test('a join with a left-out relation builds on the counted part', async () => {
    const sql = `SELECT * FROM generate_series(1, 2000) g, customers c, orders o WHERE g = c.age AND o.customer_id = c.id`;
    bridge.answer({ 'c o': 20_000 });
    const usual = (await bridge.db.explain(sql)).rows;
    bridge.answer({ 'c o': 2_000_000 });
    expect((await bridge.db.explain(sql)).rows / usual).toBeCloseTo(100, 0);
  });
});

describe('statements', () => {
  test.each([
    ['LEFT JOIN', 'SELECT * FROM customers c LEFT JOIN orders o ON o.customer_id = c.id'],
    ['RIGHT JOIN', 'SELECT * FROM customers c RIGHT JOIN orders o ON o.customer_id = c.id'],
    ['FULL JOIN', 'SELECT * FROM customers c FULL JOIN orders o ON o.customer_id = c.id'],
    ['EXISTS', 'SELECT * FROM customers c WHERE EXISTS (SELECT FROM orders o WHERE o.customer_id = c.id)'],
    ['NOT EXISTS', 'SELECT * FROM customers c WHERE NOT EXISTS (SELECT FROM orders o WHERE o.customer_id = c.id)'],
    ['IN', 'SELECT * FROM customers c WHERE id IN (SELECT customer_id FROM orders o)'],
    ['a view', 'SELECT * FROM gold JOIN orders o ON o.customer_id = gold.id'],
    ['a CTE', `WITH j AS MATERIALIZED (${JOIN.replace('*', 'o.id')}) SELECT * FROM j`],
    ['UPDATE', 'UPDATE orders o SET paid = true FROM customers c WHERE o.customer_id = c.id AND c.age > 3'],
    ['DELETE', 'DELETE FROM orders o USING customers c WHERE o.customer_id = c.id AND c.age > 3'],
    ['a one-time filter', `${JOIN} AND current_date > '2000-01-01'`],
    [
      'an outer join with a one-time filter',
      "SELECT * FROM customers c LEFT JOIN orders o ON o.customer_id = c.id WHERE current_date > '2000-01-01'",
    ],
    ['a lateral reference', JOIN.replace('WHERE', ', LATERAL (SELECT o.quantity + c.age OFFSET 0) l WHERE')],
  ])('%s gets its count', async (_, sql) => {
    bridge.answer({ 'c o': 1234 });
    const { nodes } = await bridge.db.explain(sql);
    expect(nodes.filter((node) => node['Join Type']).map((node) => node['Plan Rows'])).toContain(1234);
  });

  test('each block gets its own counts, under one alias and with DISTINCT ON', async () => {
    bridge.answer((_, query) => ({ orders: 111, reviews: 222 })[query.tables[0].name]);
    const { nodes, rowcast } = await bridge.db.explain(`
      SELECT * FROM (SELECT DISTINCT ON (customer_id) * FROM orders t WHERE quantity > 1) a
      JOIN (SELECT DISTINCT ON (customer_id) * FROM reviews t WHERE stars > 1) b USING (customer_id)`);
    const scans = nodes.filter((node) => node['Relation Name']);
    expect(Object.fromEntries(scans.map((node) => [node['Relation Name'], node['Plan Rows']]))).toEqual({
      orders: 111,
      reviews: 222,
    });
    expect(rowcast.Requests).toBe(2);
  });

  test('a self-join, and one alias in two merged subqueries, keep their tables apart', async () => {
    bridge.answer({ t: 5000, t_1: 6000, 't t_1': 70_000 });
    const { rows, scanOf } = await bridge.db.explain(`
      SELECT * FROM (SELECT * FROM orders t WHERE paid) a JOIN (SELECT * FROM orders t WHERE NOT paid) b USING (quantity)`);
    expect([rows, scanOf('t')['Plan Rows'], scanOf('t_1')['Plan Rows']]).toEqual([70_000, 5000, 6000]);
  });

  test('the arms of a flattened UNION ALL get counts', async () => {
    bridge.answer({ orders: 300, reviews: 45 });
    const sql = 'SELECT * FROM (SELECT id FROM orders UNION ALL SELECT id FROM reviews) u WHERE id > 7';
    expect((await bridge.db.explain(sql)).rows).toBe(345);
  });

  test('a prepared statement survives DDL, ten executions and a generic plan', async () => {
    const { db } = bridge;
    bridge.answer(() => 3);
    await db.rows(`CREATE TABLE copy AS SELECT * FROM reviews;
      PREPARE counted(int) AS SELECT count(*)::int FROM copy JOIN customers c ON c.id = customer_id WHERE stars = $1`);
    for (let run = 0; run < 12; run++) {
      if (run === 3) await db.rows('ALTER TABLE copy DROP id, ALTER stars TYPE integer; CREATE INDEX ON copy (stars)');
      if (run === 10) await db.rows('SET plan_cache_mode = force_generic_plan; DISCARD PLANS');
      const stars = 1 + (run % 5);
      const expected = await db.natively(() => db.value(`SELECT count(*)::int FROM reviews WHERE stars = ${stars}`));
      expect(await db.value(`EXECUTE counted(${stars})`)).toBe(expected);
    }
    const predicates = bridge.daemon.requests.map((query) => query.tables[0].filters[0].predicate);
    expect(predicates[1]).toMatchObject({ kind: 'compare', value: '2' });
    expect(predicates.at(-1)).toEqual({ kind: 'opaque' });
  });

  test('WHERE CURRENT OF still finds its row', async () => {
    bridge.answer(() => 1e6);
    await bridge.db.rows('BEGIN; DECLARE cur CURSOR FOR SELECT * FROM reviews WHERE stars = 5; FETCH cur');
    expect(await bridge.db.rows('DELETE FROM reviews WHERE CURRENT OF cur RETURNING stars')).toEqual([{ stars: 5 }]);
  });

  test.each([
    'SELECT * FROM orders WHERE id = 7',
    'UPDATE orders SET paid = true WHERE id = 7 AND quantity > 1',
    'SELECT * FROM orders o JOIN customers c ON c.id = o.customer_id WHERE o.id = 7',
    'SELECT * FROM products p RIGHT JOIN orders o ON p.id = o.product_id WHERE o.id = 7',
    'SELECT * FROM events WHERE id = 7 AND day = 15',
  ])('a point query never reaches the daemon: %s', async (sql) => {
    expect((await bridge.db.explain(sql)).rowcast.Outcome).toBe('point_query');
    expect(bridge.daemon.connections).toBe(0);
  });

  test.each([
    'SELECT * FROM orders o LEFT JOIN products p ON p.id = 7 AND o.id = p.id + 1',
    'SELECT * FROM orders o WHERE NOT EXISTS (SELECT FROM products p WHERE p.id = 7 AND o.id = p.id + 1)',
    'SELECT * FROM orders o, LATERAL (SELECT * FROM products p WHERE p.id = o.product_id LIMIT 5) p',
  ])('a statement that reads a whole table is no point query: %s', async (sql) => {
    expect((await bridge.db.explain(sql)).rowcast.Outcome).not.toBe('point_query');
  });

  test('a key on one side only is no point query', async () => {
    expect(await bridge.requestsFor(`${JOIN} AND c.id = 7`)).toHaveLength(1);
    expect(await bridge.requestsFor('SELECT * FROM events WHERE id = 7')).toHaveLength(1);
  });
});

describe('parallel plans', () => {
  test('partial paths are costed from the counts', async () => {
    await bridge.db.rows(PARALLEL);
    bridge.answer({ c: 2400, o: 24_000, 'c o': 4800 });
    const { plan, nodes } = await bridge.db.explain(JOIN);
    const divisor = plan['Workers Planned'] === 2 ? 2.4 : 1.7;
    expect(plan).toMatchObject({ 'Node Type': 'Gather', 'Plan Rows': 4800 });
    expect(nodes[1]['Plan Rows']).toBe(Math.round(4800 / divisor));
    const scan = nodes.find((node) => node['Parallel Aware'] && node.Alias === 'o');
    expect(scan?.['Plan Rows']).toBe(10_000);
  });

  test('a parallel UNION ALL gives the same rows', async () => {
    await bridge.db.rows(PARALLEL);
    bridge.answer(() => 15_000);
    const sql = `SELECT count(*) FROM (${JOIN.replace('*', 'o.id')} UNION ALL SELECT id FROM reviews WHERE stars > 2) u`;
    const { types, rowcast } = await bridge.db.explain(sql);
    expect([types.includes('Gather'), rowcast.Requests]).toEqual([true, 2]);
    expect(await bridge.db.rows(sql)).toEqual(await bridge.db.natively(() => bridge.db.rows(sql)));
  });

  test('workers never call the daemon', async () => {
    await bridge.db.rows(
      `${PARALLEL}; SET parallel_leader_participation = off; ALTER FUNCTION orders_of PARALLEL SAFE`,
    );
    const { plan } = await bridge.db.explain('SELECT orders_of(id) FROM products', 'ANALYZE');
    expect(plan['Workers Launched']).toBeGreaterThan(0);
    expect(bridge.daemon.connections).toBe(0);
  });
});

describe('partitions', () => {
  test('the parent is sent as one table, and its count is spread over the partitions', async () => {
    bridge.answer({ e: 1000 });
    const { rows, nodes } = await bridge.db.explain('SELECT * FROM events e WHERE kind = 3');
    expect(bridge.daemon.requests[0].tables).toMatchObject([{ name: 'events', tuples: 15_000 }]);
    expect(rows).toBe(1000);
    for (const node of nodes.slice(1)) expect(Math.abs(node['Plan Rows'] - 333)).toBeLessThan(3);
  });

  test.each(['day < 5', 'day = 25'])("pruned partitions still count in the table's size: %s", async (filter) => {
    const [query] = await bridge.requestsFor(`SELECT * FROM events WHERE ${filter}`);
    expect(query.tables[0].tuples).toBe(15_000);
  });

  test("an opaque filter is judged by a partition's statistics", async () => {
    await bridge.db.rows(
      "BEGIN; DELETE FROM pg_statistic WHERE starelid IN ('events'::regclass, 'events_2'::regclass)",
    );
    const [query] = await bridge.requestsFor("SELECT * FROM events WHERE day > 10 AND NOT tags && '{none}'");
    const [, native] = await bridge
      .requestsFor("SELECT * FROM events_2b WHERE day > 10 AND NOT tags && '{none}'")
      .then(([{ tables }]) => tables[0].filters);
    expect(query.tables[0].filters[1].selectivity).toBeCloseTo(native.selectivity as number, 3);
    expect(native.selectivity).not.toBeCloseTo(0.99, 3);
  });

  test('a GIN index is still used', async () => {
    bridge.answer({ e: 6 });
    const { types, rows } = await bridge.db.explain("SELECT * FROM events e WHERE tags @> '{tag7}' AND kind < 6");
    expect(rows).toBe(6);
    expect(types.filter((type) => type === 'Bitmap Index Scan')).toHaveLength(3);
  });

  test('a partitionwise join shares its count among the partitions', async () => {
    await bridge.db.rows('SET enable_partitionwise_join = on');
    bridge.answer({ 'a b': 4500 });
    const { rows, types } = await bridge.db.explain('SELECT * FROM events a JOIN events b USING (day, id)');
    expect([types[0], rows]).toEqual(['Append', 4500]);
  });
});

describe('state', () => {
  test('planning nested in planning keeps the blocks apart', async () => {
    bridge.answer({ inside: 5, c: 777, 'c o': 4242 });
    const { rows, scanOf } = await bridge.db.explain(`${JOIN} AND o.quantity < orders_of(1)`);
    expect([rows, scanOf('c')['Plan Rows']]).toEqual([4242, 777]);
    expect(bridge.daemon.requests.map((query) => namesOf(query, 1))).toEqual(['inside', 'c']);
  });

  test('is restored after an error in planning, caught or not', async () => {
    bridge.answer({ 'c o': 4242 });
    const failing = `${JOIN} AND o.quantity + c.age < fails() AND c.age < fails()`;
    await expect(bridge.db.explain(failing)).rejects.toThrow('in planning');
    await bridge.db.rows(`DO $$ BEGIN
      FOR i IN 1..3 LOOP BEGIN EXECUTE $q$${failing}$q$; EXCEPTION WHEN raise_exception THEN NULL; END; END LOOP;
    END $$`);
    expect(await bridge.db.explain(JOIN)).toMatchObject({ rows: 4242, rowcast: { Requests: 1, Counts: 1 } });
  });

  test.each([
    [12, 'chain'],
    [20, 'star'],
    [34, 'star'],
  ])('%i tables in a %s are planned with the counts that fit', async (size, shape) => {
    await bridge.db.rows("SET statement_timeout = '60s'; SET geqo_effort = 1");
    bridge.answer((names) => 100 * names.split(' ').length);
    const others = Array.from({ length: size - 1 }, (_, i) => i + 1);
    const join = (i: number) => (shape === 'star' ? `t0.id = t${i}.customer_id` : `t${i - 1}.id = t${i}.customer_id`);
    const { rowcast } = await bridge.db.explain(
      `SELECT 1 FROM orders t0, ${others.map((i) => `reviews t${i}`)} WHERE ${others.map(join).join(' AND ')}`,
    );
    expect(bridge.daemon.requests.map((query) => query.tables.length)).toEqual([Math.min(size, 30)]);
    expect(rowcast.Counts).toBeGreaterThan(Math.min(size, 30));
  });

  test('a read-only standby plans with counts', async () => {
    const standby = await startLocalServer({ extension: true, standbyOf: bridge.server.url, settings: PRELOADED });
    try {
      const session = await bridge.open(standby.url);
      bridge.answer({ 'c o': 4242 });
      expect(await session.value('SELECT pg_is_in_recovery()')).toBe(true);
      expect((await session.explain(JOIN, 'ANALYZE')).rows).toBe(4242);
    } finally {
      await standby.stop();
    }
  });
});
