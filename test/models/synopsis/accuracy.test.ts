import { beforeAll, expect, test } from 'vitest';
import { qError } from '../../../services/support/figures.js';
import { SHOP_SQL } from '../../fixtures/shop.js';
import { useDatabases } from '../../fixtures/trained.js';

const database = useDatabases();
let shop;
let trained;

beforeAll(async () => {
  shop = await database(SHOP_SQL);
  trained = await shop.train({ settings: { rows: 6500, buckets: 256 } });
});

const ORDERS = 'orders o JOIN customers c ON c.id = o.customer_id';

test.each([
  `${ORDERS} WHERE c.tier = 'gold'`,
  `${ORDERS} WHERE c.tier = 'basic' AND o.quantity > 9`,
  `${ORDERS} JOIN reviews r ON r.customer_id = c.id WHERE r.stars = 5 AND o.paid`,
  `orders a JOIN orders b USING (customer_id) WHERE a.quantity < 5 AND b.placed < '2021-01-01'`,
  `${ORDERS} WHERE c.id < 30 AND o.customer_id < 30`,
  `customers WHERE city = 'city 3' AND country = 'country 0'`,
  `customers c WHERE tier = 'silver' AND EXISTS (SELECT FROM orders WHERE customer_id = c.id AND quantity >= 10)`,
  `customers c WHERE tier = 'silver' AND NOT EXISTS (SELECT FROM reviews WHERE customer_id = c.id)`,
  `customers c LEFT JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'`,
])('is near exact where PostgreSQL is not: %s', async (from) => {
  const truth = await shop.count(from);
  expect(qError(await shop.planned(from), truth)).toBeGreaterThan(1.4);
  expect(qError(trained.rows(from), truth)).toBeLessThan(1.4);
});

test.each([
  `${ORDERS} JOIN products p ON p.id = o.product_id WHERE p.name LIKE 'red%' AND (c.age > 50 OR c.tier = 'gold')`,
  `${ORDERS} WHERE NOT (o.quantity BETWEEN 3 AND 12 OR o.paid) AND c.age IS NOT NULL`,
  `${ORDERS} WHERE c.id = 1`,
  'orders WHERE product_id < customer_id',
  'customers c LEFT JOIN reviews r ON r.customer_id = c.id AND r.stars = 1',
  'customers c LEFT JOIN reviews r ON r.customer_id = c.id LEFT JOIN orders o ON o.customer_id = c.id',
  'customers c FULL JOIN reviews r ON r.customer_id = c.id',
  `${ORDERS} WHERE c.id IN (SELECT customer_id FROM reviews WHERE stars = 1)`,
  'products, customers WHERE age < 30',
])('is near exact on %s', async (from) => {
  expect(qError(trained.rows(from), await shop.count(from))).toBeLessThan(1.2);
});

test('a self-join on a column without repeats is judged as one on the key', async () => {
  const db = await database(`CREATE TABLE days AS SELECT id, date '2000-01-01' + id AS day, id / 30 AS month
      FROM generate_series(1, 6000) id;
    ALTER TABLE days ADD PRIMARY KEY (id);
    CREATE TABLE visits AS SELECT 1 + i % 150 AS day_id FROM generate_series(1, 6000) i;
    ALTER TABLE visits ADD FOREIGN KEY (day_id) REFERENCES days;
    ANALYZE`);
  const from = 'visits JOIN days a ON a.id = day_id JOIN days b ON b.day = a.day WHERE b.month = 2';
  const truth = await db.count(from);
  expect(qError(await db.planned(from), truth)).toBeGreaterThan(10);
  expect(qError((await db.train()).rows(from), truth)).toBeLessThan(1.4);
});

test('equality on a key or a rare value is no worse than PostgreSQL', async () => {
  for (const column of ['id', 'placed', 'customer_id', 'product_id']) {
    const { rows } = await shop.client.query(`SELECT DISTINCT ${column}::text AS value FROM orders WHERE id % 200 = 7`);
    const errors = [0, 0];
    for (const { value } of rows) {
      const from = `orders WHERE ${column} = '${value}'`;
      const truth = await shop.count(from);
      errors[0] += Math.log(qError(Math.round(trained.rows(from)), truth));
      errors[1] += Math.log(qError(await shop.planned(from), truth));
    }
    expect(errors[0], column).toBeLessThanOrEqual(errors[1]);
  }
});

test('where no sampled row passes, a prior answers', () => {
  const orders = trained.model.schema.tables.findIndex(({ name }) => name === 'orders');
  const filters = trained.query('orders WHERE quantity > 15 AND customer_id > 500').tables[0].filters;
  const block = { tables: [{ table: orders, filters: filters.map(({ predicate }) => predicate) }], classes: [] };
  const rows = trained.model.estimator.open(block).rows(1);
  expect(rows).toBeGreaterThan(0.1);
  expect(rows).toBeLessThan(5);
});

test('joins on bigint, text, uuid and composite keys, and cycles, are judged', async () => {
  const db = await database(`
    CREATE TABLE a AS SELECT 9007199254740993 + i % 50 * (i % 7) AS big, 'k' || i % 50 * (i % 7) AS word,
      md5((i % 50 * (i % 7))::text)::uuid AS uid, i % 20 AS x, i % 20 + i % 3 AS y FROM generate_series(1, 3000) i;
    CREATE TABLE b AS SELECT big, word::varchar(9), uid, x::bigint, y::numeric(9, 2) FROM a WHERE x < 10;
    CREATE TABLE edges AS SELECT (random() * 99)::int AS s, (random() * 99)::int AS t
      FROM setseed(0.3), generate_series(1, 3000);
    ANALYZE`);
  const joins = ['a.big=b.big', 'a.word=b.word', 'a.uid=b.uid', 'a.x=b.x,a.y=b.y', 'edges.s=edges.t'];
  const { rows } = await db.train({ joins, inferJoins: false });
  for (const from of [
    ...['big', 'word', 'uid', 'x, y', 'x'].map((key) => `a JOIN b USING (${key}) WHERE a.y < 8`),
    'a JOIN b USING (x, y) WHERE a.x = 3',
    'a JOIN b USING (word, x)',
    'edges p, edges q, edges r WHERE p.t = q.s AND q.t = r.s AND r.t = p.s',
  ]) {
    expect(qError(rows(from), await db.count(from)), from).toBeLessThan(1.1);
  }
});

test('the sampling baseline is exact when its samples are whole tables', async () => {
  const { rows } = await shop.train({ kind: 'sampling', settings: { rows: 20_000 } });
  const from = `${ORDERS} WHERE c.tier = 'gold' AND o.paid`;
  expect(rows(from)).toBe(await shop.count(from));
  const thinned = await shop.train({ kind: 'sampling', settings: { rows: 4000 } });
  expect(qError(thinned.rows(from), await shop.count(from))).toBeLessThan(1.1);
});

test('a wrong join does not spoil the counts of the right ones', async () => {
  const wrong = await shop.train({
    joins: ['orders.id=customers.id', 'products.id=customers.id'],
    settings: { rows: 6500 },
  });
  for (const from of [
    `${ORDERS} WHERE c.tier = 'gold'`,
    `${ORDERS} JOIN products p ON p.id = o.product_id WHERE p.name LIKE 'red%' AND c.age > 50`,
  ]) {
    expect(qError(wrong.rows(from), await shop.count(from)), from).toBeLessThan(1.2);
  }
});

test('a join on a key and on columns that follow from it is not taken for three independent ones', async () => {
  const db = await database(`
    CREATE TABLE customer AS SELECT i AS customer_id FROM generate_series(1, 600) i;
    CREATE TABLE staff AS SELECT i AS staff_id FROM generate_series(1, 2) i;
    CREATE TABLE rental AS SELECT i AS rental_id, 1 + i * 7 % 600 AS customer_id, 1 + i % 2 AS staff_id
      FROM generate_series(1, 16000) i;
    CREATE TABLE payment AS SELECT rental_id, customer_id, 1 + rental_id / 2 % 2 AS staff_id FROM rental;
    ANALYZE`);
  const from = 'payment JOIN rental USING (rental_id, customer_id, staff_id)';
  for (const rows of [0, 2000]) {
    const model = await db.train({ settings: { rows } });
    expect(qError(model.rows(from), await db.count(from)), `${rows} rows`).toBeLessThan(1.3);
  }
});

test('lines that join their order are judged with the filters of both, however many orders there are', async () => {
  const db = await database(`
    CREATE TABLE sales AS SELECT i AS sale_id, hashint4(i) & 63 AS day FROM generate_series(1, 40000) i;
    ALTER TABLE sales ADD PRIMARY KEY (sale_id);
    CREATE TABLE returns AS SELECT sale_id, day + 1 AS day FROM sales WHERE hashint4(-sale_id) % 2 = 0;
    ANALYZE`);
  const { rows } = await db.train({ settings: { rows: 7000, buckets: 2 } });
  const from = 'sales s JOIN returns r USING (sale_id) WHERE s.day < 8 AND r.day < 9';
  const truth = await db.count(from);
  expect(qError(await db.planned(from), truth)).toBeGreaterThan(5);
  expect(qError(rows(from), truth)).toBeLessThan(1.1);
});

test('tables that are too large to read whole are not taken to share all their keys', async () => {
  const db = await database(`
    CREATE TABLE visits AS SELECT hashint4(i) AS visitor FROM generate_series(1, 80000) i ORDER BY 1;
    CREATE TABLE few AS SELECT hashint4(i) AS visitor FROM generate_series(78001, 158000) i ORDER BY hashint4(-i);
    CREATE TABLE most AS SELECT hashint4(i) AS visitor FROM generate_series(1, 70000) i ORDER BY hashint4(-i);
    ANALYZE`);
  const joins = ['visits.visitor=few.visitor', 'visits.visitor=most.visitor'];
  const { rows } = await db.train({ joins, readMegabytes: 1, settings: { rows: 2000 } });
  for (const from of ['visits JOIN few USING (visitor)', 'visits JOIN most USING (visitor)']) {
    expect(qError(rows(from), await db.count(from)), from).toBeLessThan(1.6);
  }
});
