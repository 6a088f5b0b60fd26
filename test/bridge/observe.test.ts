import { afterAll, beforeAll, beforeEach, expect, test } from 'vitest';
import { buildApp } from '../../services/daemon/http/app.js';
import { drain } from '../../services/daemon/http/listen.js';
import { OBSERVATIONS_HEADER } from '../../services/daemon/http/request-head.js';
import type { Observation } from '../../services/daemon/learning/observations.js';
import { readObservation } from '../../services/daemon/learning/observations.js';
import type { Query } from '../../services/query/query.js';
import { MAX_TABLES, tablesIn } from '../../services/query/query.js';
import { subplansOf } from '../../services/query/subplans.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useBridge } from './fixture.js';

const bridge = useBridge(`${SHOP_SQL}
  CREATE ROLE clerk; GRANT SELECT ON orders, customers TO clerk;
  ALTER TABLE customers ENABLE ROW LEVEL SECURITY; CREATE POLICY young ON customers USING (age < 30);`);
const GOLD = "FROM orders o JOIN customers c ON c.id = o.customer_id WHERE c.tier = 'gold' AND o.quantity > 9";

/** Its counts are all wrong, so that they cannot be taken for PostgreSQL's. */
const app = buildApp({
  source: { estimate: (query) => ({ subplans: subplansOf(query).sets.map((tables) => ({ tables, rows: 777 })) }) },
});
const observations: Observation[] = [];
let address = '';

beforeAll(async () => {
  app.addHook('preHandler', async ({ url, body }, reply) => {
    reply.header(OBSERVATIONS_HEADER, '1');
    if (url === '/v1/observations') observations.push(readObservation(body as string, MAX_TABLES));
  });
  address = new URL(await app.listen({ host: '127.0.0.1', port: 0 })).host;
});
afterAll(() => drain(app));
beforeEach(() =>
  bridge.db.rows(`SET rowcast.daemon = '${address}'; SET rowcast.observe_share = 1; SET rowcast.trials = off`),
);

const aliasesOf = ({ tables }: Query, set: number) =>
  `${tablesIn(set)
    .map((at) => tables[at].alias)
    .sort()}`;

async function observe(sql: string, values?: unknown[]) {
  observations.length = 0;
  const rows = await bridge.db.rows(sql, values);
  const blocks = observations.flatMap((each) => each.blocks);
  const seen = blocks.flatMap(({ query, seen }) =>
    seen.map((each) => ({ ...each, query, of: aliasesOf(query, each.tables) })),
  );
  return { rows, blocks, seen };
}

const count = (from: string) =>
  bridge.db.natively(async () => Number(await bridge.db.value(`SELECT count(*) ${from}`)));

test.each(['on', 'shadow', 'auto'])(
  "in mode %s, reports a join's rows beside PostgreSQL's own estimate",
  async (mode) => {
    await bridge.db.rows(`SET rowcast.mode = ${mode}`);
    const [rows, native] = [await count(GOLD), await bridge.db.natively(() => bridge.db.explain(`SELECT ${GOLD}`))];
    for (const [sql, values] of [
      [`SELECT count(*) ${GOLD}`],
      [`SELECT count(*) ${GOLD.replace("'gold'", '$1')}`, ['gold']],
    ] as const) {
      const observed = await observe(sql, values && [...values]);
      expect(observed.rows).toEqual([{ count: `${rows}` }]);
      expect(observed.seen.find(({ of }) => of === 'c,o')).toMatchObject({ rows, postgres: native.rows });
    }
  },
);

test('whatever the join method, reports only rows that are the whole count', async () => {
  const statements = [
    `SELECT count(*) ${GOLD}`,
    `SELECT * ${GOLD} LIMIT 5`,
    'SELECT count(*) FROM reviews a JOIN reviews b USING (customer_id) WHERE a.id < 60 AND b.id < 300',
    'SELECT count(*) FROM products p WHERE id < 40 AND EXISTS (SELECT FROM orders o WHERE o.product_id = p.id AND o.id < 90)',
    'SELECT count(*) FROM reviews r JOIN customers c ON c.id = r.customer_id WHERE r.id < 50 AND c.age > 70',
    'SELECT (SELECT count(*) FROM reviews r WHERE r.stars = 5 AND r.id < p.id) FROM products p WHERE p.id < 9',
  ];
  let checked = 0;
  for (const method of ['nestloop', 'mergejoin', 'hashjoin']) {
    for (const materializes of [true, false]) {
      const methods = ['nestloop', 'mergejoin', 'hashjoin'].map((each) => `SET enable_${each} = ${each === method}`);
      await bridge.db.rows(`${methods.join(';')}; SET enable_material = ${materializes}`);
      const seen = [];
      for (const sql of statements) seen.push(...(await observe(sql)).seen);
      await bridge.db.rows('RESET enable_hashjoin; RESET enable_mergejoin; RESET enable_nestloop');
      for (const { query, tables, rows } of seen) {
        const sql = queryToSql(query, tables);
        expect(rows, `${method}: ${sql}`).toBe(Number(await bridge.db.natively(() => bridge.db.value(sql))));
        checked++;
      }
    }
  }
  expect(checked).toBeGreaterThan(40);
});

test('describes a partitioned table in a subquery, whose links the finished plan has renumbered', async () => {
  await bridge.db.rows(`CREATE TABLE parts (id integer, k integer) PARTITION BY HASH (id);
    CREATE TABLE parts_0 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 0);
    CREATE TABLE parts_1 PARTITION OF parts FOR VALUES WITH (MODULUS 2, REMAINDER 1);
    INSERT INTO parts SELECT i, i % 7 FROM generate_series(1, 700) i; CREATE INDEX ON parts (id); ANALYZE parts`);
  const { blocks } = await observe(`SELECT count(*), (SELECT max(id) FROM parts WHERE k + 0 = 2) ${GOLD}
    AND o.id > (SELECT count(*) FROM parts p JOIN reviews r USING (id) WHERE p.k + 0 = 3)`);
  expect(blocks.map(({ query }) => `${query.tables.map(({ name }) => name)}`)).toContain('parts,reviews');
  expect(bridge.server.log()).not.toContain('internal error');
});

test('sends nothing to a server that only gives counts, or close to statement_timeout', async () => {
  await bridge.db.rows("SET statement_timeout = '19s'");
  expect((await observe(`SELECT count(*) ${GOLD}`)).blocks).toEqual([]);
  await bridge.db.rows(`RESET statement_timeout; SET rowcast.daemon = '${bridge.daemon.address}'`);
  await bridge.db.rows(`SELECT count(*) ${GOLD}`);
  expect(bridge.daemon.requests.map(({ tables }) => tables.length)).toEqual([2]);
});

test('keeps back a table whose rows the role may not all read', async () => {
  await bridge.db.rows('SET ROLE clerk');
  const { blocks } = await observe(`SELECT count(*) ${GOLD}`);
  expect(blocks.map(({ query }) => query.tables.map(({ name }) => name))).toEqual([['orders']]);
});

test('keeps back the tables behind a security barrier', async () => {
  const view = 'SELECT id, stars FROM reviews WHERE stars > 3';
  await bridge.db.rows(`CREATE TEMP VIEW open AS ${view}; CREATE TEMP VIEW barred WITH (security_barrier) AS ${view}`);
  expect((await observe('SELECT count(*) FROM open')).blocks).toHaveLength(1);
  const { blocks } = await observe('SELECT count(*) FROM barred b JOIN orders o USING (id) WHERE quantity > 2');
  expect(blocks.map(({ query }) => query.tables.map(({ name }) => name))).toEqual([['orders']]);
});

test('an error, a cursor and a nested statement leave nothing behind', async () => {
  await expect(bridge.db.rows(`SELECT 1 / (o.id - o.id) ${GOLD}`)).rejects.toThrow('division by zero');
  await bridge.db.rows(`BEGIN; DECLARE c CURSOR WITH HOLD FOR SELECT o.id ${GOLD}; FETCH 1 FROM c; COMMIT`);
  const loop = `DO $$ DECLARE r record; BEGIN FOR r IN SELECT o.id ${GOLD} LIMIT 70 LOOP PERFORM count(*) FROM reviews WHERE id < r.id; END LOOP; END $$`;
  await bridge.db.rows(loop);
  expect((await observe(`SELECT count(*) ${GOLD}`)).seen.map(({ of }) => of)).toContain('c,o');
});

test('at the default share, a slow statement is reported and a lookup by key is not; with 0, neither', async () => {
  const slow = `SELECT pg_sleep(1.5), count(*) ${GOLD}`;
  await bridge.db.rows('SET rowcast.observe_share = 0');
  expect((await observe(`SELECT count(*) ${GOLD}`)).blocks).toEqual([]);
  await bridge.db.rows('SET rowcast.observe_share = 0.01');
  expect((await observe(slow)).blocks).toHaveLength(1);
  expect((await observe('SELECT * FROM orders WHERE id = 7')).blocks).toEqual([]);
});
