import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { qError } from '../../services/support/figures.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useDatabases } from '../fixtures/trained.js';

const database = useDatabases();
const namesOf = ({ model }) => model.schema.tables.map(({ name, columns }) => `${name}(${columns.map((c) => c.name)})`);

test('one seed gives one model, and another seed another', async () => {
  const shop = await database(SHOP_SQL);
  const bodies = [];
  for (const seed of [7, 7, 8]) {
    const file = readFileSync((await shop.train({ seed, settings: { rows: 500 } })).file);
    bodies.push(file.subarray(8 + Number(file.readBigUInt64LE())));
  }
  expect(bodies.map((body) => body.equals(bodies[0]))).toEqual([true, true, false]);
});

test('a column that is left out is never read or stored', async () => {
  const db = await database(`
    CREATE TABLE people AS SELECT i AS id, 'secret' || i AS passport, i % 5 AS floor FROM generate_series(1, 100) i;
    CREATE UNIQUE INDEX ON people (passport);
    CREATE TABLE visas AS SELECT passport AS holder FROM people;
    ALTER TABLE visas ADD FOREIGN KEY (holder) REFERENCES people (passport)`);
  const trained = await db.train({ excludeColumns: ['*.passport'], excludeTables: ['visas'] });
  expect(namesOf(trained)).toEqual(['people(id,floor)']);
  expect(readFileSync(trained.file, 'latin1')).not.toContain('passport');
  expect(trained.rows("people WHERE floor = 1 AND passport <> 'x'")).toBeCloseTo(20 * 0.995);
  expect(namesOf(await db.train({ tables: ['public.peo*'], columns: ['people.id'] }))).toEqual(['people(id)']);
  await expect(db.train({ excludeColumns: ['people.pasport'] })).rejects.toThrow(/No column .* matches people.pasport/);
});

test('a read-only role trains on what it may read, and is told what was left out', async () => {
  const db = await database(`
    CREATE TABLE open AS SELECT 1 AS a; CREATE TABLE closed AS SELECT 1 AS a; CREATE TABLE part AS SELECT 1 AS a, 2 AS b;
    CREATE TABLE guarded AS SELECT 1 AS a; ALTER TABLE guarded ENABLE ROW LEVEL SECURITY;
    CREATE ROLE reader LOGIN; ALTER ROLE reader SET default_transaction_read_only = on;
    GRANT SELECT ON open, guarded TO reader; GRANT SELECT (b) ON part TO reader`);
  const url = Object.assign(new URL(db.url), { username: 'reader' });
  const said = [];
  expect(namesOf(await db.train({ db: url.href, progress: (line) => said.push(line) }))).toEqual([
    'open(a)',
    'part(b)',
  ]);
  expect(said).toContain('Leaving out public.closed: this role may not read it.');
  expect(said).toContain('Leaving out public.guarded: it is under row-level security.');
});

test('partitioned, empty, odd and quoted tables are trained on', async () => {
  const db = await database(`
    CREATE SCHEMA "My Schema";
    CREATE TABLE "My Schema"."Log""s" ("Day" int, k int, doc jsonb, prose text) PARTITION BY RANGE ("Day");
    CREATE TABLE early PARTITION OF "My Schema"."Log""s" FOR VALUES FROM (0) TO (50);
    CREATE TABLE late PARTITION OF "My Schema"."Log""s" DEFAULT;
    INSERT INTO "My Schema"."Log""s" SELECT i % 100, i % 7, '{}', repeat('long ', 100) FROM generate_series(1, 3000) i;
    CREATE TABLE empty (k int PRIMARY KEY); CREATE TABLE bare (); INSERT INTO bare DEFAULT VALUES;
    CREATE TABLE nulls AS SELECT NULL::int AS k FROM generate_series(1, 500)`);
  const joins = ['"Log""s".k=empty.k', 'nulls.k=empty.k'];
  const trained = await db.train({ joins, settings: { rows: 400 } });
  expect(namesOf(trained)).toEqual(['Log"s(Day,k,doc,prose)', 'bare()', 'empty(k)', 'nulls(k)']);
  expect(trained.model.schema.tables[0].columns.map(({ type }) => type)).toEqual([
    'integer',
    'integer',
    'other',
    'other',
  ]);
  expect(qError(trained.rows('"My Schema"."Log""s" WHERE "Day" < 60'), 1800)).toBeLessThan(1.05);
  for (const from of ['empty', 'bare', 'nulls a JOIN nulls b USING (k)', '"My Schema"."Log""s" JOIN empty USING (k)']) {
    expect(trained.rows(from), from).toBe(1);
  }
});

test('150 tables fit the size that was asked for', async () => {
  const db = await database(`DO $$ BEGIN FOR i IN 1..150 LOOP
      EXECUTE format('CREATE TABLE t%s AS SELECT g AS id, 1 + g %% 50 AS t%s_id, md5(g::text) AS note FROM generate_series(1, 300) g', i, i - 1);
      EXECUTE format('ALTER TABLE t%s ADD PRIMARY KEY (id)', i);
    END LOOP; END $$`);
  const trained = await db.train({ settings: { megabytes: 1 } });
  expect(trained.bytes).toBeLessThanOrEqual(1e6);
  expect([trained.tables, trained.joins.length]).toEqual([150, 149]);
  expect(qError(trained.rows('t8 JOIN t7 ON t7.id = t7_id WHERE t7.id > 25'), 150)).toBeLessThan(1.3);
});

test("the tables in Citus's catalog are left out, and their shards are learned", async () => {
  const db = await database(`CREATE TABLE sales (a int); CREATE TABLE sales_102008 AS SELECT 1 AS a;
    SET allow_system_table_mods = on; CREATE TABLE pg_catalog.pg_dist_partition (logicalrelid regclass);
    INSERT INTO pg_dist_partition VALUES ('sales')`);
  const { model } = await db.train();
  expect(model.schema.tables.map(({ name }) => name)).toEqual(['sales_102008']);
  await expect(db.train({ tables: ['sales'] })).rejects.toThrow('Train on each worker.');
});

test('a database that is all under row-level security gets an empty model, and no advice to grant', async () => {
  const db = await database('CREATE TABLE notes AS SELECT 1 AS a; ALTER TABLE notes ENABLE ROW LEVEL SECURITY');
  const said = [];
  const { model } = await db.train({ progress: (line) => said.push(line) });
  expect(model.schema.tables).toEqual([]);
  expect(said.join('\n')).toMatch(/all are under row-level security. The model is empty/);
  await expect(db.train({ kind: 'mscn' })).rejects.toThrow(/row-level security. Leave out --kind/);
});
