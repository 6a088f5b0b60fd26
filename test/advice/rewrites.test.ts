import { afterAll, beforeAll, expect, test } from 'vitest';
import { haveEqualRows, rewritesOf } from '../../services/advice/rewrites/rewrite.js';
import { Catalog } from '../../services/advice/server/catalog.js';
import { readFacts } from '../../services/advice/server/facts.js';
import { Sandbox } from '../../services/advice/server/sandbox.js';
import { loadTables } from '../../services/advice/sql/blocks.js';
import { parseOne } from '../../services/advice/sql/tree.js';
import { readingForm } from '../../services/advice/statements/reading-form.js';
import { loadParser } from '../../services/query/sql/syntax.js';
import { connect } from '../../services/trainer/database/connection.js';
import { startPostgres } from '../fixtures/postgres.js';

// NULLs, duplicates and rows without partners are what a careless rewrite gets wrong.
const TABLES = `
  CREATE TABLE shop (id int PRIMARY KEY, name text NOT NULL UNIQUE, town text, opened date NOT NULL);
  INSERT INTO shop SELECT g, 'shop ' || g, nullif('t' || g % 4, 't0'), date '2024-01-01' + 9 * g FROM generate_series(1, 12) g;
  CREATE TABLE sale (id int PRIMARY KEY, shop_id int, till int NOT NULL, day date NOT NULL, cents int, "Odd ""one" text);
  INSERT INTO sale SELECT g, nullif(g % 10, 0), g % 3, date '2024-01-01' + g % 17, nullif(g * 37 % 50, 7), 'o' || g % 5
    FROM generate_series(1, 200) g;
  CREATE INDEX ON sale (day, till);
  SET timezone = 'Europe/Berlin';
  CREATE TABLE ping AS SELECT generate_series(timestamptz '2024-03-28', '2024-04-03', '30 minutes') AS at;
  CREATE TABLE note (shop_id int, body text);
  INSERT INTO note SELECT g % 5, 'n' || g % 2 FROM generate_series(1, 30) g;
  CREATE TABLE visit (day date NOT NULL, guests int) PARTITION BY RANGE (day);
  CREATE TABLE visit_1 PARTITION OF visit FOR VALUES FROM (MINVALUE) TO ('2024-02-15');
  CREATE TABLE visit_2 PARTITION OF visit DEFAULT;
  INSERT INTO visit SELECT date '2024-01-01' + g / 2, g FROM generate_series(1, 240) g`;

let server, client, sandbox: Sandbox, catalog: Catalog;

beforeAll(async () => {
  [server] = await Promise.all([startPostgres({ settings: { jit: 'off' } }), loadParser()]);
  client = await connect(server.url);
  await client.query(`SET search_path = public; ${TABLES}`);
  sandbox = await Sandbox.open(server.url, { timeoutMs: 60_000 });
  catalog = new Catalog(sandbox, await readFacts(sandbox));
});

afterAll(async () => {
  await Promise.all([sandbox?.close(), client?.end()]);
  await server?.stop();
});

async function callOf(sql: string) {
  await loadTables(parseOne(sql), catalog);
  return { sql, form: readingForm(sql, catalog), values: [], types: [], hidesWork: false };
}

async function rewrite(sql: string, title: RegExp): Promise<string[]> {
  const call = await callOf(sql);
  return rewritesOf(call, catalog).flatMap((one) => (title.test(one.title) ? one.vary(call).sql : []));
}

/** The statement itself runs, writes and all, and is rolled back. */
async function resultOf(sql: string, isOrdered: boolean) {
  await client.query('BEGIN');
  try {
    const { fields, rows } = await client.query({ text: sql, rowMode: 'array' });
    const lines = rows.map((row) => JSON.stringify(row));
    return {
      columns: fields.map(({ name, dataTypeID }) => [name, dataTypeID]),
      rows: isOrdered ? lines : lines.sort(),
    };
  } finally {
    await client.query('ROLLBACK');
  }
}

const FITS: [RegExp, string[]][] = [
  [
    /starting point/,
    [
      'SELECT * FROM sale WHERE cents > 20 OR (cents = 20 AND id > 60) ORDER BY cents, id LIMIT 30',
      "SELECT id FROM sale WHERE day < '2024-01-09' OR (day = '2024-01-09' AND (shop_id < 5 OR (shop_id = 5 AND 99 >= id)))",
      'SELECT id FROM sale WHERE cents > 20 OR (cents = 20 AND id < 90)',
      'SELECT id FROM sale WHERE cents >= 20 OR (cents = 20 AND id > 90)',
    ],
  ],
  [
    /each arm/,
    [
      "SELECT * FROM sale a JOIN shop b ON b.id = a.shop_id WHERE a.cents = 11 OR b.town = 't1'",
      "SELECT body, count(*) FROM note n LEFT JOIN sale USING (shop_id) WHERE n.body = 'n1' OR cents IS NULL GROUP BY 1",
      'SELECT id FROM shop s WHERE town IS NULL OR EXISTS (SELECT FROM note WHERE shop_id = s.id)',
      "DELETE FROM sale USING shop WHERE shop.id = shop_id AND (cents = 11 OR name = 'shop 3') RETURNING sale.id",
    ],
  ],
  [
    /first rows/,
    [
      'SELECT cents AS c, id FROM sale WHERE till = 1 OR cents > 40 ORDER BY c DESC, 2 LIMIT 7 OFFSET 5',
      `SELECT * FROM sale WHERE "Odd ""one" IN ('o1', 'o3') ORDER BY day, id LIMIT 9`,
      `UPDATE sale SET till = 9 WHERE id IN (SELECT id FROM sale WHERE till = 0 OR shop_id = 2 ORDER BY id DESC LIMIT 5
        FOR UPDATE SKIP LOCKED) RETURNING id`,
    ],
  ],
  [
    /NOT EXISTS/,
    [
      'SELECT id FROM shop WHERE id NOT IN (SELECT shop_id FROM sale)',
      'SELECT id FROM sale WHERE shop_id NOT IN (SELECT shop_id FROM note)',
      'SELECT id FROM sale WHERE shop_id <> ALL (SELECT id FROM shop WHERE id > 99)',
      'SELECT id FROM sale WHERE (id, till) NOT IN (SELECT id, id FROM shop)',
      'SELECT s.id FROM shop s LEFT JOIN sale x ON x.id = s.id * 30 WHERE x.id NOT IN (SELECT id FROM shop)',
      'SELECT id FROM shop WHERE id NOT IN (SELECT till FROM sale GROUP BY ROLLUP (till))',
    ],
  ],
  [
    /GROUP BY|PostgreSQL can cache/,
    [
      'SELECT * FROM sale s WHERE cents > (SELECT 1.2 * avg(cents) FROM sale WHERE shop_id = s.shop_id)',
      'SELECT id, (SELECT count(*) FROM sale WHERE sale.shop_id = shop.id AND cents > 45) FROM shop',
      'SELECT id, (SELECT coalesce(sum(cents), -1) + count(*) AS n FROM sale WHERE shop_id = shop.id) FROM shop',
      'SELECT n.*, (SELECT id FROM sale WHERE shop_id = n.shop_id ORDER BY id DESC LIMIT 1) FROM note n, shop WHERE shop.id = 1',
      'SELECT id, (SELECT max(x.id) FROM sale x WHERE x.cents < s.cents), (SELECT min(body) FROM note WHERE shop_id = s.shop_id) FROM sale s',
    ],
  ],
  [
    /of each key/,
    [
      'SELECT DISTINCT ON (shop_id) * FROM sale WHERE shop_id IN (3, 1, 3, 77, NULL) ORDER BY shop_id DESC, id DESC',
      "SELECT DISTINCT ON (day) id FROM sale WHERE day = ANY ('{2024-01-05,2024-01-03}') ORDER BY day, cents, id",
      'SELECT DISTINCT ON (day, till) day, cents FROM sale WHERE cents > 30 ORDER BY till DESC, day, id LIMIT 20',
      'SELECT DISTINCT ON (1) s.id, x.id FROM shop s JOIN sale x ON x.shop_id = s.id ORDER BY 1, x.id DESC',
      'SELECT DISTINCT ON (shop_id, till) id FROM sale WHERE shop_id IN (SELECT shop_id FROM note) AND till = 1 ORDER BY shop_id, till, id',
    ],
  ],
  [
    /of each key/,
    [
      'SELECT * FROM (SELECT *, row_number() OVER (PARTITION BY day ORDER BY cents DESC, id) AS n FROM sale WHERE till > 0) r WHERE n <= 2',
      `WITH r AS (SELECT s.id, row_number() OVER (PARTITION BY shop_id ORDER BY id) FROM sale s WHERE shop_id IN (1, 2))
        SELECT id FROM r WHERE 3 = row_number`,
      'SELECT day, max(id) FROM sale WHERE cents < 20 GROUP BY 1',
      'SELECT till FROM sale WHERE till IN (1, 2, 5) GROUP BY till HAVING min(id) > 1',
    ],
  ],
  [
    /bare column/,
    [
      "SELECT * FROM ping WHERE at::date = '2024-03-31'",
      "SELECT * FROM ping WHERE date(at) BETWEEN '2024-03-30' AND date '2024-03-31'",
      "SELECT * FROM ping WHERE '2024-03-15' >= date_trunc('month', at)",
    ],
  ],
  [
    /needless/,
    [
      "SELECT x.id, s.name FROM sale x LEFT JOIN LATERAL (SELECT * FROM shop WHERE id = x.shop_id AND town = 't1' ORDER BY name LIMIT 1) s ON true",
      'SELECT * FROM note n, LATERAL (SELECT name FROM sale x JOIN shop s ON s.id = x.shop_id WHERE x.id = n.shop_id LIMIT 5) s',
    ],
  ],
  [
    /partition key/,
    [
      "SELECT sum(guests) FROM visit v JOIN shop s ON s.opened = v.day WHERE name = 'shop 7'",
      "SELECT guests FROM visit, shop WHERE day BETWEEN opened AND opened + 3 AND town = 't2'",
      'SELECT guests FROM visit JOIN sale USING (day) WHERE cents = 11',
      "SELECT guests FROM visit WHERE day IN (SELECT opened FROM shop WHERE town = 't1')",
    ],
  ],
  [
    /ctid/,
    [
      'DELETE FROM sale WHERE id IN (SELECT id FROM sale WHERE till = 1 ORDER BY 1 DESC LIMIT 4) RETURNING id',
      `WITH batch AS (SELECT id, till FROM sale ORDER BY day, id LIMIT 6)
        UPDATE sale SET cents = 0 WHERE (id, till) IN (SELECT * FROM batch) RETURNING id`,
    ],
  ],
  [/no index has/, ['SELECT * FROM sale ORDER BY day DESC, id LIMIT 5', 'SELECT max(id) FROM sale WHERE till = 1']],
  [/materialized/, ['WITH t AS (SELECT till, count(*) FROM sale GROUP BY 1) SELECT * FROM t a JOIN t b USING (till)']],
  [/as an array/, ['SELECT id FROM shop WHERE id IN (SELECT shop_id FROM sale)']],
];

test.each(FITS.flatMap(([title, all]) => all.map((sql) => [title, sql] as const)))('%s: %s', async (title, sql) => {
  const rewrites = await rewrite(sql, title);
  expect(rewrites).not.toEqual([]);
  const isOrdered = /ORDER BY[^)]*$/.test(sql);
  const expected = await resultOf(sql, isOrdered);
  for (const other of rewrites) expect(await resultOf(other, isOrdered), other).toEqual(expected);
});

test.each([
  [/needless/, 'SELECT * FROM shop s, LATERAL (SELECT * FROM sale WHERE shop_id = s.id LIMIT 1) x'],
  [
    /needless/,
    'SELECT * FROM note n, LATERAL (SELECT generate_series(1, id) FROM shop WHERE id = n.shop_id LIMIT 1) x',
  ],
  [/first rows/, 'SELECT id, rank() OVER (ORDER BY cents) FROM sale WHERE till = 1 OR cents > 40 ORDER BY id LIMIT 3'],
  [/of each key/, 'SELECT DISTINCT ON (shop_id) * FROM sale ORDER BY shop_id, id'],
  [/of each key/, 'SELECT day, max(id), count(*) FROM sale GROUP BY 1'],
  [
    /of each key/,
    'SELECT * FROM (SELECT row_number() OVER (PARTITION BY day ORDER BY id) AS n FROM sale) r WHERE n > 2',
  ],
  [/NOT EXISTS/, 'SELECT id FROM sale WHERE (shop_id, till) NOT IN (SELECT id, id FROM shop)'],
  [/starting point/, 'SELECT id FROM sale WHERE cents > 20 OR (cents = 10 AND id > 60)'],
  [/partition key/, "SELECT guests FROM visit v LEFT JOIN shop s ON s.opened = v.day AND name = 'shop 7'"],
  [/ctid/, 'DELETE FROM sale WHERE till IN (SELECT till FROM sale ORDER BY id LIMIT 1)'],
])('%s would change the meaning of %s', async (title, sql) => {
  expect(await rewrite(sql, title)).toEqual([]);
});

test('the check of rows sees a changed value, a duplicate, a name and a type, but not the order', async () => {
  const original = await callOf('SELECT till FROM sale WHERE id < 4');
  const equals = async (sql: string) => {
    const other = await callOf(sql);
    return sandbox.transaction((trial) => haveEqualRows(trial, original, other));
  };
  expect(await equals('SELECT till FROM sale WHERE id < 4 ORDER BY id DESC -- last')).toBe(true);
  for (const other of ['till + 1 AS till', 'till AS other', 'till::bigint']) {
    expect(await equals(`SELECT ${other} FROM sale WHERE id < 4`)).toBe(false);
  }
  expect(await equals('SELECT till FROM sale WHERE id < 7')).toBe(false);
});
