import { expect, test } from 'vitest';
import { rawCell } from '../../services/models/data-source.js';
import { comparatorFor, parseValue } from '../../services/query/values.js';
import { qError } from '../../services/support/figures.js';
import { Random } from '../../services/support/random.js';
import { withDatabase, withParameters } from '../../services/trainer/connection/connection-string.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { languageTag } from '../../services/trainer/database/collations.js';
import { connect } from '../../services/trainer/database/connection.js';
import { createDataSource } from '../../services/trainer/database/data-source.js';
import { RowCollector } from '../../services/trainer/database/row-collector.js';
import { inReadSession } from '../../services/trainer/database/session.js';
import { readingShares, stageProgress } from '../../services/trainer/progress.js';
import { useDatabases } from '../fixtures/trained.js';

const database = useDatabases();
const cellsOf = ({ rows, columns }, name) => Array.from({ length: rows }, (_, row) => rawCell(columns.get(name), row));
const reading = (url, work, options = {}) =>
  inReadSession(url, {}, async ({ client }) => {
    const schema = await readSchema(client);
    return work(createDataSource(client, schema, 1, options), schema);
  });

test("a cell read from COPY's bytes is the value that its text has", async () => {
  const db = await database(`
    SELECT setseed(0.1);
    CREATE TABLE t AS SELECT ((random() - 0.5) * 10 ^ (i % 19))::int8 AS whole, (random() - 0.5)::numeric(9, 4) AS short,
      round((random() * 10 ^ (i % 14))::numeric, i % 9) AS long, (random() * 10 ^ (i % 40 - 20)) AS double,
      (i / 7.0)::real AS single, date '1700-01-01' + 401 * i AS day, (random() * interval '1 day')::time AS clock,
      timestamp '1790-01-01' + i * interval '301 days' + round(random()::numeric * 86400, i % 7) * interval '1 s' AS moment,
      timestamptz '2020-01-01' + random() * interval '900 days' AS zoned, i % 3 = 0 AS flag, md5(i::text)::uuid AS id,
      (ARRAY[E'a\\tb', E'\\\\N', '', 'é😀', E'x\\r\\n', NULL])[1 + i % 6] AS note, 'ab'::char(4) AS padded
    FROM generate_series(1, 600) i;
    INSERT INTO t (short, double, single, day, moment, zoned) VALUES
      ('NaN', '-0', 'NaN', 'infinity', '-infinity', '1990-01-01 BC'), (0, '-inf', 'inf', '2000-01-01 BC', '12000-01-01', NULL);
    SET TimeZone = 'Asia/Kolkata'`);
  await reading(
    withParameters(db.url, { options: '-c TimeZone=America/Lima -c DateStyle=German' }),
    async (data, { tables: [{ columns }] }) => {
      const read = await data.read(
        0,
        columns.map(({ name }) => name),
      );
      for (const column of columns) {
        const cast = column.singlePrecision ? '::float8' : '';
        const { rows } = await db.client.query(`SELECT ${column.name}${cast}::text AS text FROM t`);
        expect(cellsOf(read, column.name), column.name).toEqual(
          rows.map(({ text }) => (text === null ? null : parseValue(column, text))),
        );
      }
    },
  );
});

test.each([
  ['SQL_ASCII', ['caf\uf7e9', 'café', '\uf780\uf781']],
  ['WIN1252', ['café', 'cafÃ©', '€\u0081']],
])('bytes that %s cannot convert are read, and kept apart', async (encoding, expected) => {
  const db = await database('');
  await db.client.query(`CREATE DATABASE "${encoding}" ENCODING '${encoding}' TEMPLATE template0 LOCALE 'C'`);
  const url = withDatabase(db.url, encoding);
  const client = await connect(url);
  await client.query(
    String.raw`CREATE TABLE t AS SELECT unnest(ARRAY[E'caf\xe9', E'caf\xc3\xa9', E'\x80\x81']) AS "nöte"`,
  );
  await client.end();
  expect(cellsOf(await reading(url, (data) => data.read(0, ['nöte'])), 'nöte')).toEqual(expected);
  expect((await db.train({ db: url })).rows(`t WHERE "nöte" = 'café'`)).toBe(1);
});

test('a sample is even over local and foreign partitions, with or without the right to read each', async () => {
  const db = await database(`
    CREATE EXTENSION file_fdw; CREATE SERVER files FOREIGN DATA WRAPPER file_fdw;
    CREATE TABLE t (id int) PARTITION BY RANGE (id);
    CREATE TABLE near PARTITION OF t FOR VALUES FROM (1) TO (38001); INSERT INTO t SELECT generate_series(1, 38000);
    CREATE FOREIGN TABLE far PARTITION OF t DEFAULT SERVER files OPTIONS (program 'seq 38001 40000');
    CREATE ROLE parent_only LOGIN; GRANT SELECT ON t TO parent_only`);
  for (const url of [db.url, withParameters(db.url, { user: 'parent_only' })]) {
    const read = await reading(url, (data) => data.read(0, ['id'], 8000));
    expect([read.rows, read.tableRows]).toEqual([8000, 40_000]);
    expect(qError(cellsOf(read, 'id').filter((id) => id > 38_000).length, 400)).toBeLessThan(1.2);
  }
  await db.client.query('ALTER FOREIGN TABLE far OWNER TO parent_only; CREATE TABLE other (id int)');
  expect((await db.train()).leftOut).toEqual([
    { table: 'public.t', reason: expect.stringContaining('foreign table public.far') },
  ]);
});

test('past the limit, only some pages of each partition are visited, and the counts still hold', async () => {
  const db = await database(`
    CREATE TABLE t (id int, kind int) PARTITION BY HASH (id);
    DO $$ BEGIN FOR i IN 0..19 LOOP
      EXECUTE format('CREATE TABLE t%s PARTITION OF t FOR VALUES WITH (MODULUS 20, REMAINDER %1$s) WITH (fillfactor = 10)', i);
    END LOOP; END $$;
    INSERT INTO t SELECT i, i % 4 FROM generate_series(1, 44000) i`);
  const read = await reading(db.url, (data) => data.read(0, ['id']), { readMegabytes: 4 });
  expect(qError(read.rows, 11_264)).toBeLessThan(1.15);
  expect(qError(cellsOf(read, 'id').filter((id) => id > 22_000).length, read.rows / 2)).toBeLessThan(1.15);
  const said = [];
  const trained = await db.train({ readMegabytes: 4, progress: (line) => said.push(line) });
  expect(qError(trained.rows('t WHERE kind = 1'), 11_000)).toBeLessThan(1.15);
  expect(said).toContain('Too large to read whole, and so sampled: public.t.');
});

test('a lookup finds rows by key through an index, and declines without one', async () => {
  const db = await database(String.raw`
    CREATE TABLE t AS SELECT i::int2 AS id, (E'"\\'',' || i % 3)::char(8) AS code, i % 10 AS kind FROM generate_series(1, 300) i;
    CREATE UNIQUE INDEX ON t (code, id); CREATE INDEX ON t (id); CREATE INDEX ON t (kind) WHERE id > 5`);
  await reading(db.url, async (data) => {
    const ids = async (columns, values) => {
      const found = await data.lookup({ table: 0, columns }, values, ['id']);
      return found && cellsOf(found, 'id');
    };
    expect(await ids(['id'], [[7], [7], [1.5], [1e6], ['0.1e30'], [2]])).toEqual([7, 2]);
    expect(
      await ids(
        ['id', 'code'],
        [
          [4, `"\\',1`],
          [5, `"\\',1`],
        ],
      ),
    ).toEqual([4]);
    expect([await ids(['id'], []), await ids(['kind'], [[1]])]).toEqual([[], undefined]);
  });
});

test('a collector that overflows stays even, and forgets an interrupted statement', () => {
  const collector = new RowCollector([{ name: 'id', type: 'text' }], 10, 2000, new Random(1));
  const offer = (from, to) => {
    for (let id = from; id < to; id++) collector.add(Buffer.from(`${id}\n`));
  };
  offer(0, 5000);
  collector.commit();
  offer(90_000, 99_000);
  collector.rollBack();
  offer(5000, 20_000);
  const columns = collector.finish(1000);
  const ids = cellsOf({ rows: collector.rows, columns }, 'id').map(Number);
  expect([collector.seen, ids.length, columns.get('id').values.length]).toEqual([20_000, 1000, 1000]);
  expect(ids).toEqual(ids.filter((id) => id < 20_000).toSorted((a, b) => a - b));
  expect(qError(ids.filter((id) => id < 5000).length, 250)).toBeLessThan(1.2);
});

test('text is ordered as the server orders it, whatever its collation is called', async () => {
  const db = await database(`
    CREATE COLLATION numbers (provider = icu, locale = 'und-u-kn-kf-upper');
    CREATE TABLE t AS SELECT w COLLATE "C" AS c, w COLLATE "sv-x-icu" AS sv, w COLLATE "und-x-icu" AS root, w COLLATE numbers AS n
    FROM unnest('{a,A,B,ä,z,9,10}'::text[]) w`);
  for (const column of (await readSchema(db.client)).tables[0].columns) {
    const words = (await db.client.query(`SELECT ${column.name} AS w FROM t ORDER BY 1`)).rows.map(({ w }) => w);
    expect(words.toReversed().sort(comparatorFor(column)), column.name).toEqual(words);
  }
  const byCodePoint = { byCodePoint: true, upperFirst: true, numeric: false };
  expect(['en_US.UTF-8', 'PG_UNICODE_FAST'].map((locale) => languageTag(locale, byCodePoint))).toEqual([
    undefined,
    undefined,
  ]);
});

test('progress gives the time left every few seconds', () => {
  let clock = 0;
  const said = [];
  const advance = stageProgress(
    'Reading',
    (line) => said.push(line),
    () => clock,
  );
  for (const [seconds, share] of [
    [1, 0.001],
    [6, 0.01],
    [7, 0.02],
    [30, 0.1],
    [60, 0.75],
    [80, 1],
  ]) {
    clock = 1000 * seconds;
    advance(share, 't');
  }
  expect(said).toEqual(['Reading: 1% (t)', 'Reading: 10%, about 5 min left (t)', 'Reading: 75%, about 20 s left (t)']);
});

test('the share that is read goes by the size of the tables, up to where they are sampled', () => {
  const stateOf = (pages: number) => ({ xid: 1, skew: {}, storage: [{ oid: 1, file: 1, pages, tuples: pages }] });
  const shareBefore = readingShares(new Map([1, 1, 1e5, 1e8, 1].map((pages, oid) => [oid, stateOf(pages)])));
  const percents = [0, 1, 2, 1, 3, 4].map((oid) => Math.round(100 * shareBefore(oid)));
  expect(percents).toEqual([0, 0, 1, 50, 50, 100]);
});
