import { expect, test, vi } from 'vitest';
import { adviceScript } from '../../services/advice/index.js';
import { ORDERS, SLOW_ORDERS, useManagedServer } from './fixture.js';

const database = useManagedServer();
const ENDLESS = 'SELECT count(*) FROM orders a, orders b, orders c WHERE a.id + b.id < c.id';
const RUNNING =
  "SELECT FROM pg_stat_activity WHERE query LIKE 'EXPLAIN (ANALYZE%' AND state = 'active' AND datname = current_database()";

const STATE = `
  SELECT relname, reltuples, relpages, relallvisible, relhasindex, reloptions FROM pg_class
    WHERE relnamespace = 'public'::regnamespace ORDER BY 1;
  SELECT * FROM pg_stats WHERE schemaname = 'public' ORDER BY tablename, attname;
  SELECT attname, attstattarget, attoptions FROM pg_attribute WHERE attrelid = 'orders'::regclass ORDER BY 1;
  SELECT count(*) FROM pg_statistic_ext; SELECT count(*) FROM pg_db_role_setting;
  SELECT sum(hashtext(o::text)), max(xmax::text) FROM orders o; SELECT last_value, is_called FROM ticket`;

test('trials of statistics, indexes and writes leave the database as it was', async () => {
  const db = await database(`${ORDERS} CREATE INDEX ON orders (id); CREATE SEQUENCE ticket;
    INSERT INTO orders SELECT g, 99, 0, 0, g FROM generate_series(1, 600) g`);
  const before = db.psql(STATE);
  const workload = [
    SLOW_ORDERS,
    SLOW_ORDERS.replace(/WHERE.*/, 'WHERE region = 99'),
    'SELECT (SELECT count(*) FROM orders WHERE fee_no = f.fee_no) FROM fee f WHERE fee_no < 20',
    "UPDATE orders SET depot = nextval('ticket') WHERE region = 3",
    'WITH gone AS (DELETE FROM orders WHERE id < 9 RETURNING id) SELECT count(*) FROM gone',
    'INSERT INTO orders SELECT * FROM orders',
    'SELECT * FROM orders FOR UPDATE',
    'SELECT * INTO copied FROM orders',
    'TRUNCATE orders',
  ];
  const { statements, fixes, skipped } = await db.advise(workload.join(';\n'), { buildIndexes: true });
  expect(statements).toHaveLength(8);
  expect(skipped).toMatchObject([{ line: 9, reason: 'it is not a query' }]);
  expect(fixes.map(({ kind }) => kind)).toEqual(expect.arrayContaining(['create-statistics', 'index']));
  expect(db.psql(STATE)).toBe(before);
});

test('no volatile function runs, however it is reached, and an unanalyzed temporary table is named', async () => {
  const db = await database(`CREATE SEQUENCE ticket; CREATE VIEW numbered AS SELECT nextval('ticket');
    CREATE FUNCTION wrapped() RETURNS bigint STABLE LANGUAGE sql AS 'SELECT * FROM numbered';
    CREATE FUNCTION report() RETURNS void LANGUAGE plpgsql AS $$ BEGIN
      CREATE TEMP TABLE seen (id int); ANALYZE seen; CREATE TEMP TABLE wanted AS SELECT 1; END $$`);
  const { statements, skipped } = await db.advise(`SELECT nextval('ticket'); TABLE numbered; SELECT wrapped();
    PREPARE p(bigint) AS SELECT $1; EXECUTE p(nextval('ticket')); SELECT report()`);
  expect(statements).toEqual([]);
  expect(skipped.map(({ reason }) => /volatile function (\w+)/.exec(reason)[1])).toEqual([
    ...Array(4).fill('nextval'),
    'report',
  ]);
  expect(skipped[4].cause.text).toMatch(/temporary table wanted and never analyzes it/);
  expect(db.psql('SELECT is_called FROM ticket')).toBe('f');
});

test('it gives way to DDL, and an interrupt ends it with a report', async () => {
  const db = await database(ORDERS);
  const interrupt = new AbortController();
  const running = db.advise(ENDLESS, { timeoutMs: 600_000, interrupt: interrupt.signal });
  await vi.waitFor(async () => expect((await db.admin.query(RUNNING)).rowCount).toBe(1), 60_000);
  await (await db.session()).query("SET lock_timeout = '60s'; ALTER TABLE orders ADD added int");
  interrupt.abort();
  expect((await running).notes.join()).toContain('interrupted');
  expect((await db.admin.query(RUNNING)).rowCount).toBe(0);
});

test('it does not queue behind a lock', async () => {
  const db = await database(ORDERS);
  await (await db.session()).query('BEGIN; LOCK fee');
  const { statements, skipped } = await db.advise('SELECT count(*) FROM fee; SELECT count(*) FROM orders');
  expect(statements.map(({ sql }) => sql)).toEqual(['SELECT count(*) FROM orders']);
  expect(skipped[0].reason).toContain('gave way');
});

test('a statement is stopped at the timeout, and the run at the budget', async () => {
  const db = await database(ORDERS);
  expect((await db.advise(ENDLESS, { timeoutMs: 150 })).statements).toMatchObject([{ timedOut: true, ms: 150 }]);
  expect((await db.advise(ENDLESS, { budgetMs: 300 })).skipped[0].reason).toContain('--budget');
});

test('lacking a right, it says which, and does the rest', async () => {
  const db = await database(`${ORDERS} CREATE TABLE secret (id int); GRANT SELECT ON orders, fee TO reader`);
  const advice = await db.advise(`${SLOW_ORDERS}; TABLE secret`, { db: db.urlOf('reader') });
  expect(advice.skipped[0].reason).toMatch(/permission denied for table secret. Grant reader/);
  expect(advice.statements[0].causes[0].kind).toBe('correlation');
  expect(advice.statements[0].notes.join()).toMatch(/Not tried: Create statistics .* reader does not own orders/);
  expect(advice.fixes.map(({ kind }) => kind)).toContain('local-setting');
});

test('odd names and line breaks stay text in the script', async () => {
  const odd = '"o""\nDROP TABLE fee; --"';
  const db = await database(
    `${ORDERS} ALTER TABLE orders RENAME depot TO "De'pot :x \\"; ALTER TABLE orders RENAME TO ${odd}`,
  );

  const sql = SLOW_ORDERS.replace('orders', odd).replace('depot', `"De'pot :x \\"`);
  const advice = await db.advise(sql);
  expect(advice.fixes[0].kind).toBe('create-statistics');
  db.psql(adviceScript({ ...advice, notes: ['a\rDROP TABLE fee;'] }));
  expect(db.psql(`EXPLAIN ${sql}`)).toContain('Hash');
});
