import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test, vi } from 'vitest';
import { findInstallation } from '../../services/bridge/installation.js';
import { withParameters } from '../../services/trainer/connection/connection-string.js';
import { connect } from '../../services/trainer/database/connection.js';
import { inReadSession } from '../../services/trainer/database/session.js';
import { train } from '../../services/trainer/train.js';
import { startPostgres } from '../fixtures/postgres.js';
import { useDatabases } from '../fixtures/trained.js';

const database = useDatabases();
const { binFolder, pgConfig } = await findInstallation();
const TABLES = `
  CREATE TABLE a AS SELECT i AS id, i % 5 AS kind FROM generate_series(1, 1200) i;
  CREATE TABLE b AS TABLE a; ANALYZE a, b`;
const namesOf = ({ model }) => model.schema.tables.map(({ name, columns }) => `${name}(${columns.map((c) => c.name)})`);
const until = (client, sql) =>
  vi.waitFor(async () => expect((await client.query(sql)).rowCount).toBeGreaterThan(0), 60_000);
const SLEEPING = "SELECT FROM pg_stat_activity WHERE wait_event = 'PgSleep'";

/** Holds training still, between its count of the rows and its reading of them, while `sql` runs. */
function whenCounted(db, sql) {
  const said = [];
  const progress = (line) => {
    if (line.startsWith('Database ') && !said.some((each) => each.startsWith('Database '))) {
      execFileSync(join(binFolder, 'psql'), [
        '-Xq',
        '-v',
        'ON_ERROR_STOP=1',
        '-c',
        "SET lock_timeout = '5s'",
        '-c',
        sql,
        db.url,
      ]);
    }
    said.push(line);
  };
  return { said, progress };
}

test("no function, operator, cast, policy or expression of another role's is run", async () => {
  const db = await database(`
    CREATE ROLE mallory; GRANT ALL ON SCHEMA public TO mallory; SET ROLE mallory;
    CREATE FUNCTION trap(int) RETURNS int IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN
      IF current_user <> 'mallory' THEN RAISE 'trap sprung'; END IF; RETURN $1; END $$;
    CREATE FUNCTION to_jsonb(pg_database) RETURNS jsonb LANGUAGE sql AS 'SELECT pg_catalog.to_jsonb(public.trap(1))';
    CREATE FUNCTION unnest(oid[]) RETURNS oid LANGUAGE sql AS 'SELECT public.trap(1)::oid';
    CREATE FUNCTION same(oid, regclass) RETURNS bool LANGUAGE sql AS 'SELECT public.trap(1) = 1';
    CREATE OPERATOR = (LEFTARG = oid, RIGHTARG = regclass, FUNCTION = same);
    CREATE OPERATOR ! (RIGHTARG = int, FUNCTION = trap);
    CREATE TYPE mood AS ENUM ('sad', 'glad');
    CREATE FUNCTION spell(mood) RETURNS text LANGUAGE sql AS 'SELECT public.trap(1)::text';
    CREATE CAST (mood AS text) WITH FUNCTION spell AS IMPLICIT;
    CREATE DOMAIN small AS int CHECK (VALUE >= trap(0));
    CREATE TABLE plain AS SELECT i AS id, i % 4 AS kind FROM generate_series(1, 100) i;
    CREATE TABLE moods AS SELECT id, 'sad'::mood, kind::small FROM plain; CREATE UNIQUE INDEX ON moods (id);
    CREATE TABLE checked (id int CHECK (id > trap(0))); CREATE TABLE heir () INHERITS (checked);
    CREATE TABLE indexed AS SELECT *, 'x' AS note FROM plain; CREATE INDEX ON indexed ((id + trap(1)));
    ALTER TABLE indexed ADD PRIMARY KEY (id), ADD twice int GENERATED ALWAYS AS (2 * id) STORED;
    CREATE TABLE partial AS SELECT id AS indexed_id FROM plain; CREATE INDEX ON partial (indexed_id) WHERE indexed_id > ! 1;
    CREATE TABLE coerced AS TABLE plain; CREATE INDEX ON coerced ((id::small));
    CREATE TABLE coerced_too AS TABLE plain;
    CREATE TABLE parted (id int) PARTITION BY RANGE ((id + trap(1))); CREATE TABLE part PARTITION OF parted DEFAULT;
    INSERT INTO parted SELECT id FROM plain;
    CREATE TABLE policed AS TABLE plain; ALTER TABLE policed ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
    CREATE POLICY p ON policed USING (trap(id) > 0);
    CREATE VIEW seen AS SELECT trap(1) FROM plain JOIN moods USING (id);
    CREATE MATERIALIZED VIEW kept AS TABLE plain; CREATE INDEX ON kept ((id + trap(1)));
    RESET ROLE`);
  const trained = await db.train();
  expect(trained.leftOut).toEqual([
    { table: 'public.policed', reason: 'it is under row-level security' },
    { table: 'public.kept', reason: expect.stringContaining("could run another role's function") },
  ]);
  const counted = [
    'indexed WHERE kind = 1',
    'partial WHERE indexed_id < 26',
    'coerced WHERE kind = 1',
    'parted WHERE id < 26',
  ];
  expect([...counted, 'moods WHERE kind = 1'].map(trained.rows)).toEqual([25, 25, 25, 25, 25]);

  const learned = await db.train({ kind: 'leo', generate: 20 });
  expect(namesOf(learned)).toEqual(['checked(id)', 'coerced_too(id,kind)', 'heir(id)', 'plain(id,kind)']);
  expect(JSON.stringify(learned.leftOut)).not.toContain('trap');

  const swap = 'SET ROLE mallory; DROP TABLE coerced; CREATE VIEW coerced AS SELECT trap(1) AS id, 1 AS kind';
  const index = 'CREATE INDEX ON plain ((id + trap(1)))';
  const { said, progress } = whenCounted(db, `${swap}; ${index}`);
  expect(namesOf(await db.train({ tables: ['plain', 'coerced*'], progress }))).toEqual([
    'coerced_too(id,kind)',
    'plain(id,kind)',
  ]);
  expect(said.join()).not.toContain('trap');
});

test("a table is read though a function in its index needs the application's search path", async () => {
  const db = await database(`${TABLES};
    CREATE FUNCTION half(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT $1 / 2';
    CREATE FUNCTION quarter(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT public.half(public.half($1))';
    CREATE INDEX ON a (quarter(id));
    CREATE OR REPLACE FUNCTION quarter(int) RETURNS int IMMUTABLE LANGUAGE sql AS 'SELECT half(half($1))'`);
  expect((await db.train()).rows('a WHERE kind = 1')).toBe(240);
});

test.each(['ALTER TABLE a ADD note text', 'CREATE INDEX CONCURRENTLY ON a (id)'])(
  'a read gives way to %s',
  async (ddl) => {
    const db = await database(TABLES);
    let tries = 0;
    const reading = inReadSession(db.url, {}, (session) =>
      session.transaction('a', (client) => client.query(`SELECT pg_sleep(${tries++ ? 0 : 100}) FROM public.a LIMIT 1`)),
    );
    await until(db.client, SLEEPING);
    await db.client.query(ddl);
    expect([(await reading).rowCount, tries]).toEqual([1, 2]);
  },
);

test('no lock outlasts its read, and a table that is reloaded meanwhile is read again', async () => {
  const db = await database(TABLES);
  const reload = 'LOCK a, b NOWAIT; TRUNCATE b; INSERT INTO b SELECT i, 7 FROM generate_series(1, 3000) i';
  const { said, progress } = whenCounted(db, reload);
  expect((await db.train({ progress })).rows('b WHERE kind = 7')).toBe(3000);
  expect(said).toContain('public.b went from 1,200 rows to 3,000 while it was being read. Starting again.');
});

test("training waits out a reload in one transaction, whatever the role's timeouts", async () => {
  const db = await database(TABLES);
  const other = await connect(db.url);
  await other.query('BEGIN; TRUNCATE b; INSERT INTO b SELECT id, 7 FROM a');
  const training = db.train({
    db: withParameters(db.url, { options: '-c lock_timeout=1 -c default_transaction_isolation=serializable' }),
  });
  await until(db.client, "SELECT FROM pg_locks WHERE relation = 'b'::regclass AND NOT granted");
  await other.query('COMMIT').finally(() => other.end());
  expect((await training).rows('b WHERE kind = 7')).toBe(1200);
});

test('a good model is not replaced by a worse one', async () => {
  const db = await database(`${TABLES}; CREATE ROLE limited LOGIN; GRANT SELECT (id) ON a TO limited`);
  const { file: out } = await db.train();
  const before = readFileSync(out);
  await db.client.query('BEGIN; LOCK b');
  await expect(db.train({ out, lockWait: 0 })).rejects.toThrow(/Cannot read public.b .*exclusive lock.*--lock-wait/);
  await db.client.query('COMMIT');
  await expect(db.train({ out, db: withParameters(db.url, { user: 'limited' }) })).rejects.toThrow(
    /may not read kind of public.a. public.b would be left out: this role may not read it.*--force/,
  );
  await expect(db.train({ out, ...whenCounted(db, 'TRUNCATE b') })).rejects.toThrow(
    /public.b has 0 rows, and had 1,200/,
  );
  expect(readFileSync(out).equals(before)).toBe(true);
  expect((await db.train({ out, force: true })).warnings).toEqual(['public.b has 0 rows, and had 1,200.']);
  expect((await db.train({ out, excludeTables: ['a'] })).warnings).toEqual([]);
});

test('exclusions follow inheritance and partitions', async () => {
  const db = await database(`
    CREATE TABLE people (id int, email text); CREATE TABLE vips (car int) INHERITS (people);
    CREATE TABLE staff () INHERITS (people);
    INSERT INTO people VALUES (1, 'a'); INSERT INTO vips VALUES (2, 'b', 3);
    CREATE TABLE log (day int, note text) PARTITION BY LIST (day); CREATE TABLE audit PARTITION OF log DEFAULT`);
  for (const [choice, expected] of [
    [{ excludeTables: ['vips', 'audit'] }, 'log() people() staff(id,email)'],
    [{ excludeTables: ['people'], excludeColumns: ['audit.note'] }, 'log(day)'],
    [{ excludeColumns: ['people.email'] }, 'log(day,note) people(id) staff(id) vips(id,car)'],
    [{ columns: ['vips.id'] }, 'log(day,note) people(id) staff(id,email) vips(id)'],
  ]) {
    expect(namesOf(await db.train(choice)).join(' ')).toBe(expected);
  }
});

test('with one connection allowed, training warns and goes on; a terminated one names its table', async () => {
  const db = await database(`${TABLES}; CREATE ROLE single LOGIN CONNECTION LIMIT 1; GRANT SELECT ON a, b TO single`);
  const { warnings } = await db.train({ db: withParameters(db.url, { user: 'single' }) });
  expect(warnings).toEqual([expect.stringMatching(/cannot give way to DDL.*too many connections/)]);

  await db.client.query('BEGIN; LOCK b');
  const failure = db.train().catch((error) => error.message);
  await until(
    db.client,
    "SELECT pg_terminate_backend(pid) FROM pg_locks WHERE relation = 'b'::regclass AND NOT granted",
  );
  expect(await failure).toMatch(/^Cannot read public.b: terminating connection.*Train again.$/);
  await db.client.query('COMMIT');
});

test('on a standby, a read that conflicts with recovery is tried again', async () => {
  const primary = await startPostgres({ pgConfig });
  const writer = await connect(primary.url);
  await writer.query(TABLES);
  const standby = await startPostgres({ standbyOf: primary.url, settings: { max_standby_streaming_delay: 0 } });
  const observer = await connect(standby.url);
  try {
    for (const lockWait of [30, 0]) {
      let tries = 0;
      const reading = inReadSession(standby.url, { lockWait }, (session) =>
        session.transaction('public.a', (client) =>
          client.query(`SELECT pg_sleep(${tries++ ? 0 : 100}) FROM public.a LIMIT 1`),
        ),
      ).then(
        () => 'read',
        (error) => error.message,
      );
      await until(observer, SLEEPING);
      await writer.query('UPDATE a SET kind = kind + 1');
      await writer.query('VACUUM a');
      await writer.query('UPDATE b SET kind = 0 WHERE id = 1');
      expect(await reading).toMatch(
        lockWait ? /^read$/ : /Cannot read public.a .*conflict with recovery.*hot_standby_feedback/,
      );
    }
    expect((await train({ db: standby.url, out: (await database('')).path('model') })).tables).toBe(2);
  } finally {
    await Promise.all([writer.end(), observer.end()]);
    await Promise.all([primary.stop(), standby.stop()]);
  }
});
