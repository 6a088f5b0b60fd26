import { afterAll, beforeAll, expect, test } from 'vitest';
import { ConstantSource } from '../../services/harness/new-constants.js';
import { loadParser } from '../../services/query/sql/syntax.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import { startPostgres } from '../fixtures/postgres.js';

let server;
let client;

async function varied(sql, seed = 1) {
  const source = new ConstantSource(client, new Random(seed));
  const all = [];
  for (let i = 0; i < 20; i++) all.push(await source.vary(sql));
  return all;
}

const counts = async (all) => {
  const found = [];
  for (const sql of all) found.push(Number((await client.query(sql)).rows[0].count));
  return found;
};

beforeAll(async () => {
  [server] = await Promise.all([startPostgres(), loadParser()]);
  client = await connect(server.url);
  await client.query(`CREATE TABLE town AS SELECT i AS id, i - 500 AS height, 'l''état ' || i % 50 AS state,
    'land' || i % 10 AS country, date '2020-01-01' + i AS founded FROM generate_series(0, 999) i`);
});
afterAll(async () => {
  await client?.end();
  await server?.stop();
});

test("one table's equalities come from one row, and any text stays a constant", async () => {
  const all = await varied("SELECT 'é' AS é, count(*) FROM town t WHERE t.state = 'it''s' AND country IN (E'\\'')");
  expect(new Set(all).size).toBeGreaterThan(10);
  expect(new Set(await counts(all))).toEqual(new Set([20]));
});

test('a range moves and keeps about its width, and a pattern matches some row', async () => {
  for (const range of ['height BETWEEN -100 AND 100', "founded >= '2021-02-04'::date AND founded <= '2021-08-23'"]) {
    const all = await varied(`SELECT count(*) FROM town WHERE ${range}`);
    expect(new Set(all).size).toBeGreaterThan(15);
    for (const count of await counts(all)) expect(Math.abs(count - 201)).toBeLessThan(5);
  }
  expect(
    Math.min(...(await counts(await varied("SELECT count(*) FROM town WHERE state LIKE '%none'")))),
  ).toBeGreaterThan(0);
});

test('the seed decides, and what is no filter on a table is left as it is', async () => {
  const sql = 'WITH w AS (SELECT 1 AS n) SELECT 7 FROM w, town WHERE n = 1 AND id % 2 = 0 AND id > 300 LIMIT 5';
  const all = await varied(sql);
  expect(await varied(sql)).toEqual(all);
  expect(await varied(sql, 2)).not.toEqual(all);
  expect(new Set(all.map((one) => one.replace(/id > \d+/, 'id > 300')))).toEqual(new Set([sql]));
});
