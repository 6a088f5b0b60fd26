import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { EXTENSION_SOURCE } from '../../services/bridge/build.js';
import { buildApp } from '../../services/daemon/http/app.js';
import { drain } from '../../services/daemon/http/listen.js';
import { loadModel } from '../../services/models/model.js';
import { formatStatement, formatStatus } from '../../services/operations/status/print.js';
import { overrule, readStatus } from '../../services/operations/status/status.js';
import { connect } from '../../services/trainer/database/connection.js';
import { train } from '../../services/trainer/train.js';
import { STATISTICS_SQL } from '../bridge/fixture.js';
import { runCli } from '../fixtures/cli.js';
import { type Server, startPostgres } from '../fixtures/postgres.js';

const JOIN = 'SELECT count(*) AS "odd\u001b[31m" FROM small JOIN large USING (id) WHERE large.kind = 7';
const LAYOUT = { limit: 20, width: 200 };
const folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
let server: Server;
let app: FastifyInstance;
let db: string;
let daemon: string;
let queryid: string;

async function sql(url, ...texts) {
  const client = await connect(url);
  try {
    for (const text of texts) await client.query(text);
  } finally {
    await client.end();
  }
}

const asRole = (role, url = db) => Object.assign(new URL(url), { username: role }).href;

beforeAll(async () => {
  const settings = { shared_preload_libraries: 'rowcast', 'rowcast.timeout': '20s', autovacuum: false };
  server = await startPostgres({ extension: true, settings });
  db = await server.createDatabase('shop');
  await sql(
    db,
    `CREATE TABLE small AS SELECT generate_series(1, 300) AS id;
    CREATE TABLE large AS SELECT id % 300 AS id, id % 10 AS kind FROM generate_series(1, 3000) id; ANALYZE;
    CREATE ROLE clerk LOGIN; GRANT SELECT ON small TO clerk; CREATE SCHEMA "Odd One"; GRANT USAGE ON SCHEMA "Odd One" TO clerk;
    SET search_path = "Odd One"; ${STATISTICS_SQL}`,
  );
  await train({ db, out: join(folder, 'shop.rowcast') });
  app = buildApp({ models: [await loadModel(join(folder, 'shop.rowcast'))] });
  daemon = new URL(await app.listen({ host: '127.0.0.1', port: 0 })).host;
  await sql(db, `ALTER DATABASE shop SET rowcast.daemon = '${daemon}'; ALTER DATABASE shop SET rowcast.mode = auto`);
  await sql(db, 'SET rowcast.watch_min_duration = 0', JOIN, JOIN, JOIN, 'SELECT FROM "Odd One".rowcast_statements');
  queryid = (await readStatus(db)).statements.find(({ query }) => query.includes('JOIN large')).queryid;
});
afterAll(async () => {
  await server?.stop();
  await app?.close();
  rmSync(folder, { recursive: true });
});

const watched = async () => (await readStatus(db)).statements.find((one) => one.queryid === queryid);

test("it lists the statements and each table's freshness, and no control character reaches the terminal", async () => {
  await sql(db, 'SET rowcast.mode = off; INSERT INTO small SELECT generate_series(301, 3000); ANALYZE small');
  const status = await readStatus(db);
  expect(status).toMatchObject({ database: 'shop', mode: 'auto', problems: {} });
  expect(await watched()).toMatchObject({ calls: 3, role: 'postgres', postgres_plan: expect.stringContaining('Scan') });
  const text = formatStatus(status, LAYOUT) + formatStatement(await watched(), LAYOUT);
  expect(text).toMatch(/public\.small +stale +\d+% of rows changed.*\npublic\.large +fresh/);
  expect(text).toContain('FROM small JOIN large USING (id) WHERE large.kind = ?');
  expect(text).not.toContain('\u001b');
});

test("another role sees no one else's statements, and may not overrule", async () => {
  const status = await readStatus(asRole('clerk'));
  expect(status.statements.length).toBeGreaterThan(0);
  expect(JSON.stringify(status.statements)).not.toMatch(new RegExp(`large|${queryid}`));
  expect(formatStatus(status, LAYOUT)).toContain('hidden');
  await expect(overrule(asRole('clerk'), { action: 'reset', queryid })).rejects.toThrow(/permission denied.*superuser/);
});

test('plans stand side by side where they fit', async () => {
  const changed = {
    ...(await watched()),
    choice: 'counts',
    postgres_plan: 'Nested Loop',
    chosen_plan: 'Hash Join',
  } as const;
  expect(formatStatement(changed, LAYOUT)).toMatch(/Nested Loop +\| +Hash Join/);
  expect(formatStatement(changed, { limit: 1, width: 40 })).toMatch(/Nested Loop\n\nWith the model's row counts/);
});

test('a flip shows in the view, in the list and in full, and its details are hidden from other roles', async () => {
  const client = await connect(db);
  const { rows } = await client.query(`SELECT datname AS name, system_identifier::text AS system, oid
    FROM pg_database, pg_control_system() WHERE datname = current_database()`);
  await client.end();
  const subject = { userid: 10, shape: '-31', situation: 1, queryid: '-9007199254740993' };
  const flip = {
    ...{ type: 'flip', ...subject, at: Date.now() - 7_200_000, switches: 65537, plan: 1, done: 'reverted' },
    ...{ postgresPlan: 'Nested Loop', chosenPlan: 'Hash Join', pausedMs: 40, chosenMs: 2, usualMs: 3 },
    ...{ cause: 'Table jobs was analyzed.', sufferedCalls: 12 },
  };
  const events = [{ type: 'statement', ...subject, text: 'SELECT 5 FROM jobs' }, flip];
  const payload = { database: rows[0], store: 1, sequence: 1, since: 0, epoch: 0, events, unwatchedMs: 5000 };
  expect((await app.inject({ method: 'POST', url: '/v1/sync', payload })).statusCode).toBe(200);

  const status = await readStatus(db);
  expect(status.incidents).toMatchObject([
    { kind: 'flip', queryid: subject.queryid, suffered_calls: 12, last_at: new Date(flip.at).toISOString() },
  ]);
  expect(formatStatus(status, LAYOUT)).toMatch(
    /not watched took 5.*plan flip of query id -9007199254740993\n +SELECT \? FROM jobs\n +Table jobs was analyzed.*12 calls suffered/s,
  );
  const full = await runCli(['status', '--db', db, '--statement', subject.queryid]);
  expect(full.stdout).toMatch(/plan flip.*Nested Loop +\| +Hash Join/s);
  const hidden = await readStatus(asRole('clerk'));
  expect([hidden.incidents.length, /jobs|Loop|9007/.test(JSON.stringify(hidden))]).toEqual([1, false]);

  const lastHour = JSON.parse((await runCli(['status', '--db', db, '--since', '1h', '--json'])).stdout);
  expect(lastHour).toMatchObject({ window_ms: 3_600_000, incidents: [], problems: {} });
  expect(lastHour.statements.find((one) => one.queryid === queryid)).toMatchObject({ calls: 3, queryids: [queryid] });
  expect((await runCli(['status', '--since', '8d'])).stderr).toContain('at most 7d');
});

test('extension SQL 1.1 still works, and its update keeps what was built on the view', async () => {
  const script = (name: string) =>
    readFileSync(join(EXTENSION_SOURCE, `rowcast--${name}.sql`), 'utf8')
      .replace(/^\\echo.*/, '')
      .replaceAll('MODULE_PATHNAME', 'rowcast');
  const old = await server.createDatabase('old');
  const settings = `ALTER DATABASE old SET rowcast.daemon = '${daemon}'; ALTER DATABASE old SET rowcast.mode = auto`;
  await sql(old, script('1.0'), script('1.0--1.1'), 'CREATE VIEW mine AS TABLE rowcast_statements', settings);
  await sql(old, 'CREATE TABLE t AS SELECT generate_series(1, 99999) AS n', 'SELECT sum(n) FROM t', 'TABLE mine');
  const before = await readStatus(old);
  expect(before.problems.incidents).toMatch(/no view rowcast_incidents/);
  expect(formatStatus(before, LAYOUT)).toContain('SELECT sum(n) FROM t');
  await sql(old, script('1.1--1.2'), 'TABLE mine');
  const after = await readStatus(old);
  expect(after.problems.incidents).toBeUndefined();
  expect(after.statements.find(({ query }) => query.includes('sum(n)')).p95_ms).toBeGreaterThan(0);
});

test('a verdict is pinned, unpinned and reset', async () => {
  const pinned = await runCli(['status', '--db', db, '--pin', `${queryid}=no_seqscan`]);
  expect([pinned.code, pinned.stdout]).toEqual([0, 'Pinned 1 statement.\n']);
  expect(await watched()).toMatchObject({ state: 'pinned', choice: 'no_seqscan' });
  await overrule(db, { action: 'unpin', queryid });
  expect((await watched()).state).not.toBe('pinned');
  await expect(overrule(db, { action: 'unpin', queryid: '-5' })).rejects.toThrow(/no statement with query id -5/);
  expect(await overrule(db, { action: 'reset', queryid })).toBe(1);
  expect(await watched()).toBeUndefined();
});

test("a view that another role has made is not taken for the extension's", async () => {
  const other = await server.createDatabase('other');
  await sql(other, 'GRANT ALL ON SCHEMA public TO clerk');
  await sql(asRole('clerk', other), 'CREATE VIEW rowcast_statements AS SELECT 1 AS dbid');
  expect((await readStatus(other)).problems.statements).toMatch(/run: CREATE EXTENSION rowcast/);
});

test('it says so if the mode is auto, and sessions do not load the library', async () => {
  const bare = await startPostgres({ extension: true, settings: { 'rowcast.mode': 'auto' } });
  onTestFinished(bare.stop);
  expect((await readStatus(bare.url)).problems.library).toMatch(/do not load the library.*rowcast enable/);
});

test('without the daemon it says so, and exits 1', async () => {
  await drain(app);
  const { code, stdout } = await runCli(['status', '--db', db, '--json']);
  expect([code, JSON.parse(stdout).problems.statements]).toEqual([1, expect.stringContaining('rowcast doctor')]);
});
