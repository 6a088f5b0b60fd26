import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { FastifyInstance } from 'fastify';
import { afterAll, beforeAll, expect, test } from 'vitest';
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
  const { host } = new URL(await app.listen({ host: '127.0.0.1', port: 0 }));
  await sql(db, `ALTER DATABASE shop SET rowcast.daemon = '${host}'; ALTER DATABASE shop SET rowcast.mode = auto`);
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

test('without the daemon it says so, and exits 1', async () => {
  await drain(app);
  const { code, stdout } = await runCli(['status', '--db', db, '--json']);
  expect([code, JSON.parse(stdout).problems.statements]).toEqual([1, expect.stringContaining('rowcast doctor')]);
});
