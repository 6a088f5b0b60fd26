import { readFileSync, writeFileSync } from 'node:fs';
import { expect, test, vi } from 'vitest';
import { findInstallation } from '../../services/bridge/installation.js';
import { loadModel } from '../../services/models/model.js';
import { decodeModel, encodeModel } from '../../services/models/model-file.js';
import { sqlToQuery } from '../../services/query/sql/parse.js';
import { compareWithFile, findChanges } from '../../services/trainer/changes.js';
import { withDatabase } from '../../services/trainer/connection/connection-string.js';
import { connect } from '../../services/trainer/database/connection.js';
import { refreshModel } from '../../services/trainer/refresh.js';
import { startPostgres } from '../fixtures/postgres.js';
import { useDatabases } from '../fixtures/trained.js';

const database = useDatabases({ settings: { autovacuum: false } });
const TABLES = `
  CREATE TABLE people AS SELECT i AS id, i % 4 AS floor, 'secret' || i AS passport FROM generate_series(1, 200) i;
  ALTER TABLE people ADD PRIMARY KEY (id);
  CREATE TABLE visits AS SELECT 1 + i % 200 AS guest, 'open' AS state FROM generate_series(1, 1000) i;
  CREATE TABLE log (day int) PARTITION BY RANGE (day);
  CREATE TABLE log1 PARTITION OF log FOR VALUES FROM (0) TO (10);
  INSERT INTO log SELECT i % 10 FROM generate_series(1, 500) i;
  ANALYZE`;

/** A session reports its writes when it ends, if not before. */
async function write(url, sql) {
  const client = await connect(url);
  const { pid } = (await client.query('SELECT pg_backend_pid() AS pid')).rows[0];
  await client.query(sql).finally(() => client.end());
  const other = await connect(url);
  const isGone = async () =>
    expect((await other.query('SELECT FROM pg_stat_activity WHERE pid = $1', [pid])).rowCount).toBe(0);
  await vi.waitFor(isGone, 20_000).finally(() => other.end());
}

async function trained(options = {}) {
  const db = await database('');
  await write(db.url, TABLES);
  const { file } = await db.train({ joins: ['visits.guest=people.id'], ...options });
  const load = () => loadModel(file);
  return {
    ...db,
    file,
    refresh: (more = {}) => refreshModel({ db: db.url, file, load: 1, ...more }),
    names: async () =>
      (await load()).schema.tables.map(({ name, columns }) => `${name}(${columns.map((c) => c.name)})`),
    joins: async () => (await load()).schema.joins.length,
    rows: (from) => load().then((model) => Math.round(model.rows(sqlToQuery(`SELECT FROM ${from}`, model.schema)))),
  };
}

test('a refresh reads only the tables that changed, and leaves a fresh model alone', async () => {
  const db = await trained();
  const before = readFileSync(db.file);
  expect(await findChanges(db.url, db.file)).toEqual([]);
  expect(await db.refresh()).toMatchObject({ outcome: 'unchanged', tablesRead: [] });
  expect(readFileSync(db.file).equals(before)).toBe(true);

  await write(db.url, "UPDATE visits SET state = 'done' WHERE guest <= 60");
  expect(await findChanges(db.url, db.file)).toEqual([
    { table: 'public.visits', reason: expect.stringMatching(/updates/) },
  ]);
  const { stale } = await compareWithFile(db.url, db.file);
  expect(await db.refresh({ postponed: stale.map(({ oid }) => oid) })).toMatchObject({ outcome: 'unchanged' });
  expect(await db.refresh()).toMatchObject({ outcome: 'refreshed', tablesRead: ['public.visits'] });
  expect(await db.rows("visits JOIN people ON id = guest WHERE state = 'done' AND floor = 0")).toBe(75);

  await write(
    db.url,
    'CREATE TABLE log2 PARTITION OF log DEFAULT; INSERT INTO log SELECT 15 FROM generate_series(1, 300)',
  );
  const { tablesRead, seconds, serverSeconds } = await db.refresh({ load: 0.4 });
  expect([tablesRead, await db.rows('log WHERE day = 15')]).toEqual([['public.log'], 300]);
  expect(serverSeconds).toBeLessThan(0.6 * seconds);
  expect(await findChanges(db.url, db.file)).toEqual([]);
});

test('a postponed table is not read along with another, and stays stale', async () => {
  const db = await trained();
  await write(db.url, "UPDATE visits SET state = 'done' WHERE guest <= 60");
  const { stale } = await compareWithFile(db.url, db.file);
  await write(db.url, 'CREATE TABLE extra AS SELECT generate_series(1, 10) AS n');
  const { tablesRead } = await db.refresh({ postponed: stale.map(({ oid }) => oid) });
  expect([tablesRead, (await compareWithFile(db.url, db.file)).stale]).toEqual([['public.extra'], stale]);
});

test('exclusions hold through new tables, a rename and a restore', async () => {
  const db = await trained({ excludeColumns: ['*.passport'], excludeTables: ['log'] });
  await write(db.url, 'CREATE TABLE staff AS SELECT floor, passport FROM people; ALTER TABLE log RENAME TO diary');
  await write(db.url, 'ALTER TABLE people RENAME passport TO paper');
  expect((await db.refresh()).changes).toEqual([{ table: 'public.staff', reason: 'new' }]);
  const expected = ['people(id,floor)', 'staff(floor)', 'visits(guest,state)'];
  expect(await db.names()).toEqual(expected);

  await write(db.url, 'CREATE TABLE copy AS TABLE people; DROP TABLE people; ALTER TABLE copy RENAME TO people');
  expect((await db.refresh()).changes).toEqual([{ table: 'public.people', reason: 'recreated or restored' }]);
  expect([await db.names(), await db.joins()]).toEqual([expected, 1]);
  expect(readFileSync(db.file, 'latin1')).not.toMatch(/passport|paper|diary/);

  await write(db.url, 'DROP TABLE visits');
  expect(await db.refresh()).toMatchObject({ outcome: 'refreshed', warnings: ['public.visits is gone.'] });
});

test('a model that does not record its options gains no table or column', async () => {
  const db = await trained({ columns: ['people.id'], kind: 'sampling', settings: { rows: 50 } });
  writeFileSync(db.file, encodeModel({ ...decodeModel(readFileSync(db.file), ''), recipe: undefined }));
  await write(db.url, 'CREATE TABLE staff AS TABLE people; ALTER TABLE visits ADD note text; TRUNCATE log');
  expect((await db.refresh()).warnings).toEqual([expect.stringContaining('does not record what was excluded')]);
  expect(await db.names()).toEqual(['log(day)', 'people(id)', 'visits(guest,state)']);
  expect(await loadModel(db.file)).toMatchObject({ kind: 'sampling', settings: { rows: 50 } });
  expect(await findChanges(db.url, db.file)).toEqual([]);
});

test("a missing model is trained, and another database's is left alone", async () => {
  const db = await database(TABLES);
  const file = db.path('first');
  const initial = { tables: ['people'] };
  expect(await refreshModel({ db: db.url, file, initial, load: 1 })).toMatchObject({
    outcome: 'trained',
    tablesRead: ['public.people'],
  });
  await expect(refreshModel({ db: withDatabase(db.url, 'postgres'), file })).rejects.toThrow(/is a model of database/);
});

test('a refresh reads from a standby, with or without the primary', async () => {
  const primary = await startPostgres({
    pgConfig: (await findInstallation()).pgConfig,
    settings: { autovacuum: false },
  });
  await write(primary.url, `${TABLES}; CREATE UNLOGGED TABLE cache AS SELECT 1 AS a`);
  const standby = await startPostgres({ standbyOf: primary.url });
  try {
    const file = (await database('')).path('standby');
    const both = { db: primary.url, readFrom: standby.url, file, load: 1 };
    expect((await refreshModel(both)).tablesRead).not.toContain('public.cache');
    await write(primary.url, "UPDATE visits SET state = 'done' WHERE guest <= 60");
    expect((await refreshModel(both)).tablesRead).toEqual(['public.visits']);
    expect(await findChanges(primary.url, file)).toEqual([]);

    await write(primary.url, 'UPDATE people SET floor = 9 WHERE id <= 15; ANALYZE people; SELECT pg_switch_wal()');
    const tables = async () => (await findChanges(standby.url, file)).map(({ table }) => table);
    await vi.waitFor(async () => expect(await tables()).toContain('public.people'), 20_000);
    await refreshModel({ db: standby.url, file, load: 1 });
    const model = await loadModel(file);
    expect(model.rows(sqlToQuery('SELECT FROM people WHERE floor = 9', model.schema))).toBe(15);
    expect(await tables()).toEqual([]);
  } finally {
    await Promise.all([primary.stop(), standby.stop()]);
  }
});
