import { expect, onTestFinished, test } from 'vitest';
import { buildApp } from '../../services/daemon/http/app.js';
import { drain } from '../../services/daemon/http/listen.js';
import type { Model } from '../../services/models/model.js';
import { diagnose } from '../../services/operations/doctor/doctor.js';
import { readFreshness } from '../../services/operations/doctor/freshness.js';
import { inSnapshot } from '../../services/trainer/database/connection.js';
import { httpReply, sending, startMockDaemon } from '../bridge/mock-daemon.js';
import { runCli } from '../fixtures/cli.js';
import { useDatabases } from '../fixtures/trained.js';
import { flushCounters } from '../models/trust/history.js';

const TABLES = `
  CREATE TABLE "Kept" AS SELECT i AS id, i % 7 AS x FROM generate_series(1, 500) i;
  CREATE TABLE retyped AS TABLE "Kept"; CREATE TABLE recreated AS TABLE "Kept"; ANALYZE`;

const preloaded = useDatabases({ extension: true, settings: { shared_preload_libraries: 'rowcast' } });
const bare = useDatabases({ extension: true, settings: { max_worker_processes: '2' } });

type Database = Awaited<ReturnType<typeof bare>>;

async function configure({ client }: Database, settings: Record<string, string>) {
  for (const [name, value] of Object.entries(settings)) {
    await client.query(`ALTER DATABASE ${client.database} SET ${name} = '${value}'`);
  }
}

async function serve(db: Database, model: Model, token?: string) {
  const app = buildApp({ models: [model], token });
  onTestFinished(() => drain(app));
  const { host } = new URL(await app.listen({ host: '127.0.0.1', port: 0 }));
  await configure(db, { 'rowcast.daemon': host, 'rowcast.mode': 'on', 'rowcast.timeout': '20s' });
}

async function troubles(url: string) {
  const findings = (await diagnose(url)).filter(({ status }) => status !== 'ok');
  return findings.map(({ status, check, message, fix }) => `${status} ${check}: ${message} ${fix}`);
}

const lines = (...patterns: RegExp[]) => patterns.map((pattern) => expect.stringMatching(pattern));

test('a sound chain passes, and then each table that no longer fits is named', async () => {
  const db = await preloaded(TABLES);
  await serve(db, (await db.train()).model);
  const { code, stdout } = await runCli(['doctor', '--db', db.url]);
  expect([code, stdout]).toEqual([0, expect.stringMatching(/^(ok .*\n){6}$/)]);
  expect(stdout).toContain('fits 3 of 3 tables');

  await db.client.query(`ALTER TABLE retyped ALTER x TYPE text; DROP TABLE recreated;
    CREATE TABLE recreated AS TABLE "Kept"; CREATE TABLE added (x integer NOT NULL)`);
  expect(await troubles(db.url)).toEqual(
    lines(
      /warning model: Not in the model: added\. .*rowcast train/,
      /Recreated.*: recreated\./,
      /retyped.*: retyped\./,
    ),
  );
});

test('a stale table is named with its reason, by doctor and by readFreshness', async (context) => {
  const db = await preloaded(TABLES);
  const { rows } = await db.client.query('SHOW server_version_num');
  // Before PostgreSQL 15 the planner reads no counters, and an update this small shows in nothing else.
  if (Number(rows[0].server_version_num) < 150_000) context.skip();
  await flushCounters(db.client);
  await serve(db, (await db.train()).model);
  await db.client.query('UPDATE "Kept" SET x = 9 WHERE id <= 100');
  await flushCounters(db.client);
  await db.client.query('ALTER TABLE retyped RENAME x TO renamed');
  expect(await troubles(db.url)).toEqual(
    lines(/warning model: Stale: Kept \(\d\d% of rows changed: updates\)\. .*serve --db/),
  );
  expect(await inSnapshot(db.url, readFreshness)).toMatchObject([
    { name: 'Kept', stale: true, reasons: ['updates'] },
    { name: 'retyped', stale: false, share: 0, reasons: [] },
    { name: 'recreated', stale: false },
  ]);
});

test("a wrong token and another database's model are faults", async () => {
  const [db, other] = [await preloaded(TABLES), await preloaded(TABLES)];
  const token = 'a-token-that-is-long-enough';
  await serve(db, (await other.train()).model, token);
  expect(await troubles(db.url)).toEqual(lines(/fault daemon: .*HTTP 401.*Set rowcast.token/));
  await configure(db, { 'rowcast.token': token });
  expect(await troubles(db.url)).toEqual(lines(/fault model: .*no model of this database/));
});

test('a stranger on the port, and then no daemon, are faults however often they are checked', async () => {
  const db = await preloaded(TABLES);
  const stranger = await startMockDaemon(sending(httpReply('<html>', 404)));
  await configure(db, { 'rowcast.daemon': stranger.address });
  const off = /warning mode: rowcast.mode is off/;
  expect(await troubles(db.url)).toEqual(lines(off, /fault daemon: .*HTTP 404.*something else answers/));
  await stranger.stop();
  for (let i = 0; i < 4; i++)
    expect(await troubles(db.url)).toEqual(lines(off, /fault daemon: .*refused.*rowcast serve/));
  const { code, stdout } = await runCli(['doctor', '--db', db.url, '--json']);
  expect([code, JSON.parse(stdout)[3]]).toMatchObject([1, { check: 'daemon', status: 'fault' }]);
});

test('mode auto is warned of a library that is not loaded, and of too few background worker slots', async () => {
  const db = await bare(TABLES);
  await configure(db, { 'rowcast.mode': 'auto' });
  expect(await troubles(db.url)).toContainEqual(expect.stringMatching(/fault mode: .*do not load the library/));
  // The launcher of logical replication takes one.
  expect(await troubles(db.url)).toContainEqual(expect.stringMatching(/warning workers: .*has 1 of 2.* to 3 or more/));
});

test('a library that is not preloaded, or does not load, is named with its fix', async () => {
  const db = await bare('CREATE ROLE visitor LOGIN');
  await configure(db, { 'rowcast.token': 'exposed' });
  expect(await troubles(db.url)).toEqual(
    lines(
      /warning library: .*shared_preload_libraries/,
      /fault token/,
      /warning mode/,
      /fault daemon: There is no table/,
    ),
  );
  expect((await troubles(db.url.replace('//postgres', '//visitor')))[0]).toMatch(/fault library: .*may not load it/);
  await configure(db, { dynamic_library_path: '/nonexistent' });
  expect((await troubles(db.url))[0]).toMatch(/fault library: It does not load.*rowcast extension install/);
  expect(await troubles(`${db.url}_missing`)).toEqual(
    lines(/fault server: Cannot connect.*does not exist.*Check --db/),
  );
});
