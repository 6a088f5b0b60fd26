import { afterAll, beforeAll, expect, test } from 'vitest';
import { subBlock } from '../../services/query/block.js';
import { loadParser, sqlToQuery } from '../../services/query/sql/parse.js';
import { subplansOfBlock } from '../../services/query/subplans.js';
import { fromBlock, toBlock } from '../../services/query/to-block.js';
import { queryToSql } from '../../services/query/to-sql.js';
import { Random } from '../../services/support/random.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { connect, inSnapshot } from '../../services/trainer/database/connection.js';
import { blockName } from '../../services/trainer/queries/block-name.js';
import { prepareQueries } from '../../services/trainer/queries/prepare.js';
import { startPostgres } from '../fixtures/postgres.js';
import { SHOP_SQL } from '../fixtures/shop.js';

let server: Awaited<ReturnType<typeof startPostgres>>;

async function databaseOf(name: string, sql: string) {
  const url = await server.createDatabase(name);
  const client = await connect(url);
  await client.query(sql).finally(() => client.end());
  return url;
}

let shop: string;
beforeAll(async () => {
  [server] = await Promise.all([startPostgres(), loadParser()]);
  shop = await databaseOf('shop', SHOP_SQL);
});
afterAll(() => server?.stop());

const prepare = (url, { sql = [], seed = 1, generate = 150 }, check = async (_queries, _client, _schema) => {}) =>
  inSnapshot(url, async (client) => {
    const schema = await readSchema(client);
    const workload = sql.map((each) => sqlToQuery(each, schema));
    const queries = await prepareQueries({ client, schema, seed, workload, generate, progress: () => {} });
    await check(queries, client, schema);
    return { ...queries, schema };
  });

const expectExactLabels = async (queries, client, schema) => {
  const small = [...queries.train, ...queries.validation, ...queries.heldOut].filter(({ rows }) => rows < 100_000);
  for (const { block, rows } of new Random(1)
    .shuffled(small)
    .filter(({ block }) => block.tables.length < 3)
    .slice(0, 60)) {
    const sql = queryToSql(fromBlock(schema, block), undefined, schema);
    expect(Number((await client.query(sql)).rows[0].count), sql).toBe(rows);
    expect(await queries.count(toBlock(schema, sqlToQuery(sql, schema))), sql).toBe(rows);
  }
};

test('without a workload: joins follow the keys, labels are exact, and the parts share no sub-plan', async () => {
  const { train, validation, heldOut } = await prepare(shop, {}, expectExactLabels);
  const names = [train, validation, heldOut].flat().map(({ block }) => blockName(block));
  expect(new Set(names).size).toBe(names.length);
  expect(Math.min(validation.length, heldOut.length)).toBeGreaterThan(100);
  expect(new Set(train.map(({ block }) => block.tables.length))).toEqual(new Set([1, 2, 3, 4, 5]));
  expect(train.filter(({ rows }) => rows > 0).length).toBeGreaterThan(0.7 * train.length);

  const trained = new Set(train.map(({ block }) => blockName(block)));
  for (const { block } of train) {
    for (const set of subplansOfBlock(block).sets) expect(trained).toContain(blockName(subBlock(block, set)));
  }
});

test('a seed repeats its queries, and another does not', async () => {
  const [first, again, other] = await Promise.all([1, 1, 2].map((seed) => prepare(shop, { seed, generate: 20 })));
  expect(again.train).toEqual(first.train);
  expect(again.validation).toEqual(first.validation);
  expect(other.train).not.toEqual(first.train);
});

const WORKLOAD = Array.from(
  { length: 40 },
  (_, i) =>
    `SELECT * FROM orders o JOIN reviews r USING (customer_id) WHERE o.quantity >= ${1 + (i % 3)} AND o.id > ${i}`,
);

test("with generate 0 only the workload is learned, and unlabelled queries reach past the workload's ranges", async () => {
  const { train, heldOut, unlabelled } = await prepare(shop, { sql: WORKLOAD, generate: 0 });
  const boundsOf = (blocks) =>
    blocks
      .flatMap(({ tables }) => tables.flatMap(({ filters }) => filters))
      .filter(({ column }) => column === 'quantity');
  expect(train).toHaveLength(2 * 38 + 1);
  expect(heldOut).toHaveLength(2 * 2);
  expect(new Set(boundsOf(train.map(({ block }) => block)).map(({ value }) => value))).toEqual(new Set('123'));

  const random = new Random(1);
  const wide = boundsOf(Array.from({ length: 500 }, () => unlabelled(random)));
  expect(wide.some(({ op, value }) => op === '>=' && Number(value) > 12)).toBe(true);
  expect(wide.some(({ op, value }) => op === '<=' && Number(value) < 6)).toBe(true);
});

test("generated queries take the workload's join, which no foreign key declares", async () => {
  const { train, schema } = await prepare(shop, { sql: WORKLOAD, generate: 100 });
  const tablesOf = ({ block }) =>
    block.tables
      .map(({ table }) => schema.tables[table].name)
      .sort()
      .join();
  expect(train.filter((example) => tablesOf(example) === 'orders,reviews').length).toBeGreaterThan(38 + 40);
});

test('awkward types, names and tables', async () => {
  const url = await databaseOf(
    'odd',
    `CREATE TYPE mood AS ENUM ('sad', 'ok');
     CREATE TABLE "select" ("a b" numeric, "from" real, big bigint, at timestamptz, t time, m mood, u uuid, j jsonb, c char(4), nothing int);
     INSERT INTO "select" SELECT CASE WHEN i = 1 THEN 'NaN' ELSE i / 7.0 END, CASE WHEN i = 2 THEN 'infinity' ELSE i / 3.0 END::real,
       9007199254740992 + i, CASE WHEN i = 3 THEN 'infinity' ELSE timestamptz '2020-01-01 00:00+02' + i * interval '1.5 s' END,
       time '00:00' + i * interval '7 min', (enum_range(NULL::mood))[1 + i % 2], md5((i % 5)::text)::uuid, '{}', E'\\\\''' || i % 3
     FROM generate_series(1, 200) i;
     CREATE TABLE empty (id int); CREATE TABLE bare (); INSERT INTO bare DEFAULT VALUES; ANALYZE`,
  );
  expect((await prepare(url, {}, expectExactLabels)).train.length).toBeGreaterThan(50);
});

test('says why nothing can be learned', async () => {
  await expect(prepare(shop, { generate: 0 })).rejects.toThrow(/no query to learn from/);
  await expect(prepare(await databaseOf('blank', 'CREATE TABLE t (a int)'), {})).rejects.toThrow(
    /Every table is empty/,
  );
});
