import { execFileSync } from 'node:child_process';
import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { EXTENSION_SOURCE } from '../../services/bridge/build.js';
import { findInstallation } from '../../services/bridge/installation.js';
import type { LocalServer } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import type { Session } from './fixture.js';
import { PRELOADED, useBridge } from './fixture.js';

const folder = mkdtempSync('/tmp/rowcast-sandbox-');
const library = join(folder, 'sandbox.so');
const { headerFolder } = await findInstallation();
const sources = [join(import.meta.dirname, 'sandbox-functions.c'), join(EXTENSION_SOURCE, 'support', 'sandbox.c')];
const linking = process.platform === 'darwin' ? ['-bundle', '-undefined', 'dynamic_lookup'] : ['-shared', '-fPIC'];
execFileSync('cc', [
  ...linking,
  '-D_GNU_SOURCE',
  '-I',
  EXTENSION_SOURCE,
  '-I',
  headerFolder,
  ...sources,
  '-o',
  library,
]);
for (const path of [folder, library]) chmodSync(path, 0o755);
afterAll(() => rmSync(folder, { recursive: true }));

const bridge = useBridge(
  `CREATE FUNCTION sandboxed(text) RETURNS text STRICT LANGUAGE c AS '${library}';
  CREATE FUNCTION stop() RETURNS void LANGUAGE c AS '${library}';
  CREATE FUNCTION must_stop() RETURNS boolean LANGUAGE c AS '${library}';
  CREATE TABLE one (n integer);
  CREATE TABLE two (n integer)`,
);

const sandboxed = (sql: string, db: Session = bridge.db) => db.value(`SELECT sandboxed($sql$${sql}$sql$)`);
const LOCKED = "SELECT count(*)::int FROM pg_locks WHERE relation = 'one'::regclass AND pid = pg_backend_pid()";

describe.each(['off', 'on'])('with exit_on_error %s', (setting) => {
  test.each([
    ['finished', 'SELECT 1'],
    ['stopped', 'SELECT stop()'],
    ['failed', 'SELECT 1 / 0'],
    ['failed', 'INSERT INTO one VALUES (1)'],
    ['failed', "DO 'BEGIN RAISE INFO ''hello''; END'"],
    ['finished', "DO $$ BEGIN ASSERT sandboxed('SELECT stop()') = 'stopped'; END $$"],
    ['finished', "DO $$ BEGIN ASSERT sandboxed('DO ''BEGIN RAISE WARNING ''''w''''; END''') = 'failed'; END $$"],
  ])('work ends as %s and leaves no trace: %s', async (ending, sql) => {
    await bridge.db.rows(`SET exit_on_error = ${setting}`);
    expect(await sandboxed(sql)).toBe(ending);
    await bridge.db.rows("DO 'BEGIN RAISE INFO ''afterwards''; END'");
    expect(bridge.db.notices.map(({ message }) => message)).toEqual(['afterwards']);
    expect(await bridge.db.rows('SELECT * FROM one')).toEqual([]);
    expect(await bridge.db.value('SHOW exit_on_error')).toBe(setting);
  });
});

test('locks are kept only if the work finishes', async () => {
  await bridge.db.rows('BEGIN');
  await sandboxed('SELECT FROM one; SELECT stop()');
  expect(await bridge.db.value(LOCKED)).toBe(0);
  await sandboxed('SELECT FROM one');
  expect(await bridge.db.value(LOCKED)).toBe(1);
});

test('statement_timeout is raised again', async () => {
  await bridge.db.rows("SET statement_timeout = '50ms'");
  await expect(sandboxed('SELECT pg_sleep(30)')).rejects.toThrow('statement timeout');
});

test('internal errors are logged, and ordinary ones are not', async () => {
  await sandboxed("DO $$ BEGIN RAISE 'plain'; END $$");
  await sandboxed("DO $$ BEGIN RAISE 'torn page' USING ERRCODE = 'data_corrupted'; END $$");
  await expect.poll(() => bridge.server.log()).toContain('met an internal error: torn page');
  expect(bridge.server.log()).not.toContain('internal error: plain');
});

test('it is not entered under a buffer lock', async () => {
  await bridge.db.rows(`BEGIN;
    CREATE FUNCTION compare(a integer, b integer) RETURNS integer IMMUTABLE LANGUAGE plpgsql AS
      $$ BEGIN RAISE INFO '%', public.sandboxed('SELECT 1 / 0'); RETURN btint4cmp(a, b); END $$;
    CREATE OPERATOR CLASS compared FOR TYPE integer USING btree AS OPERATOR 1 <, OPERATOR 3 =, FUNCTION 1 compare(integer, integer);
    CREATE INDEX ON two (n compared);
    INSERT INTO two VALUES (1), (2)`);
  expect(new Set(bridge.db.notices.map(({ message }) => message))).toEqual(new Set(['refused']));
});

test('it is not entered where COMMIT AND CHAIN could pass on a read-only state', async () => {
  await bridge.db.rows(`BEGIN;
    CREATE TEMP TABLE chained (n integer);
    CREATE FUNCTION pg_temp.check_row() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
      RAISE INFO '%', sandboxed('SELECT 1');
      SET LOCAL transaction_read_only = on;
      RAISE INFO '%', sandboxed('SELECT 1');
      RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER late AFTER INSERT ON chained INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION pg_temp.check_row();
    INSERT INTO chained VALUES (1)`);
  await bridge.db.rows('COMMIT AND CHAIN');
  expect(bridge.db.notices.map(({ message }) => message)).toEqual(['finished', 'refused']);
  expect(await bridge.db.value('SHOW transaction_read_only')).toBe('off');
});

describe('on a standby', () => {
  let standby: LocalServer;
  beforeAll(async () => {
    const settings = { ...PRELOADED, max_standby_streaming_delay: 0, statement_timeout: '20s' };
    standby = await startLocalServer({ extension: true, standbyOf: bridge.server.url, settings });
  });
  afterAll(() => standby?.stop());

  /** Starts the work in a transaction that has read the table `one`, and returns once it waits. */
  async function startWaiting(sql: string, wait: string) {
    const [session, watcher] = [await bridge.open(standby.url), await bridge.open(standby.url)];
    await session.rows('BEGIN; SELECT FROM one');
    const ended = sandboxed(sql, session).catch((error: Error) => error.message);
    const waits = `SELECT count(*)::int FROM pg_stat_activity WHERE backend_type = 'client backend' AND wait_event_type = '${wait}'`;
    await expect.poll(() => watcher.value(waits), { timeout: 20_000, interval: 5 }).toBe(1);
    return { session, ended };
  }

  test('a conflict with recovery cancels the statement, and the session goes on', async () => {
    const { session, ended } = await startWaiting(
      'DO $$ BEGIN WHILE NOT must_stop() LOOP PERFORM pg_sleep(0.02); END LOOP; END $$',
      'Timeout',
    );
    await bridge.db.rows('TRUNCATE one');
    expect(await ended).toBe('canceling statement due to conflict with recovery');
    expect(await session.value('ROLLBACK; SELECT 1')).toBe(1);
  });

  test('work that waits for a lock of recovery does not keep recovery waiting for ever', async () => {
    const [flusher, watcher] = [await bridge.open(), await bridge.open(standby.url)];
    const flush = () => flusher.rows('SELECT pg_switch_wal()');
    await bridge.db.rows('BEGIN; LOCK two');
    await flush();
    const locks = "SELECT count(*)::int FROM pg_locks WHERE mode = 'AccessExclusiveLock' AND locktype = 'relation'";
    await expect.poll(() => watcher.value(locks), { timeout: 20_000 }).toBe(1);
    const { ended } = await startWaiting('SELECT FROM two', 'Lock');
    await bridge.db.rows('LOCK one');
    await flush();
    expect(await ended).toContain('conflict with recovery');
  });
});
