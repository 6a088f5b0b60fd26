import { once } from 'node:events';
import { readFileSync } from 'node:fs';
import type { AddressInfo } from 'node:net';
import { createServer } from 'node:net';
import { describe, expect, onTestFinished, test } from 'vitest';
import { findInstallation } from '../../services/bridge/installation.js';
import { startForcedDaemon } from '../fixtures/forced-daemon.js';
import { useBridge } from './fixture.js';
import { answering, httpReply } from './mock-daemon.js';

const bridge = useBridge(`
  CREATE TABLE a AS SELECT i AS id, i % 7 AS x FROM generate_series(1, 50) i;
  CREATE TABLE b AS TABLE a;
  CREATE TABLE notes AS SELECT i AS id, i % 50 AS author, 'n' || i % 9 AS title FROM generate_series(1, 400) i;
  CREATE INDEX ON notes (id); CREATE INDEX ON notes (author);
  CREATE TABLE sink (number serial, id integer);
  CREATE FUNCTION notes_of(who integer) RETURNS bigint LANGUAGE plpgsql AS $$
    BEGIN RETURN (SELECT count(*) FROM notes n JOIN a ON a.id = n.id WHERE n.author = who); END $$;
  ANALYZE`);

const PATIENCE = { timeout: 60_000, interval: 50 };

/** PostgreSQL 13 cannot list its memory contexts. */
const canMeasure = process.platform === 'linux' && (await findInstallation()).major >= 14;

async function memoryInUse() {
  const [{ pid, bytes, descriptors }] = await bridge.db.rows(`SELECT pg_backend_pid() AS pid,
    (SELECT sum(used_bytes)::int FROM pg_backend_memory_contexts) AS bytes,
    (SELECT count(*)::int FROM pg_ls_dir('/proc/self/fd')) AS descriptors`);
  const residentKb = Number(/RssAnon:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'utf8'))?.[1]);
  return { bytes, descriptors, residentKb };
}

/** Half of the calls share one open transaction, since memory that only a commit frees is a leak to a long batch job. */
async function expectNoLeak(calls: number, statementOf: (call: number) => string) {
  let call = 0;
  async function useAfter(count: number) {
    for (let done = 0; done < count; done += 50) {
      if (done === count / 2) await bridge.db.rows('BEGIN');
      await bridge.db.rows(Array.from({ length: 50 }, () => statementOf(call++)).join(';'));
    }
    await memoryInUse();
    return memoryInUse().finally(() => bridge.db.rows('COMMIT'));
  }
  const before = await useAfter(1000);
  const after = await useAfter(calls);
  // The smallest chunk takes 16 bytes with its header, so this finds one that leaks in every other call.
  expect(after.bytes - before.bytes).toBeLessThan(8 * calls);
  // This would show what bypasses the memory contexts.
  expect(after.residentKb - before.residentKb).toBeLessThan(500);
  // The connection and its wait set may be open at one count and not at the other.
  expect(after.descriptors - before.descriptors).toBeLessThanOrEqual(2);
}

describe.runIf(canMeasure)('no memory and no descriptor leaks', () => {
  test('from 50,000 plannings', async () => {
    // Bare TCP keeps this quick. Some replies are bad and some connections end, so that those paths are counted too.
    const good = httpReply('{"subplans":[{"tables":1,"rows":5},{"tables":3,"rows":9}]}');
    let replies = 0;
    const daemon = createServer((socket) => {
      socket.on('error', () => {});
      socket.on('data', () =>
        ++replies % 50 > 0 ? socket.write(good) : socket.end(replies % 100 ? 'nonsense\n' : good),
      );
    }).listen(0, '127.0.0.1');
    onTestFinished(() => void daemon.close());
    await once(daemon, 'listening');
    await bridge.db.rows(`SET rowcast.daemon = '127.0.0.1:${(daemon.address() as AddressInfo).port}';
      SET enable_mergejoin = off; SET plan_cache_mode = force_custom_plan;
      PREPARE planned AS SELECT FROM a JOIN b USING (id) WHERE a.x < 3 LIMIT $1`);
    await expectNoLeak(50_000, () => 'EXECUTE planned(0)');
    expect(replies).toBeGreaterThanOrEqual(50_000);
  });

  test('from probes, failed ones included', async () => {
    bridge.daemon.behaviour = () => ({ subplans: [], tableNotes: [] });
    await bridge.db.rows("SET rowcast.probes = force; SET rowcast.probe_budget = '1s'");
    const probed = [
      (n: number) => `SELECT * FROM notes WHERE upper(title) = 'N${n % 9}' AND id + 0 > ${n % 300}`,
      (n: number) => `SELECT * FROM notes WHERE author = ${n % 50} AND title LIKE '%1' ORDER BY id LIMIT 2`,
      (n: number) => `SELECT author % 7, title FROM notes WHERE id % 2 = ${n % 2} GROUP BY 1, 2`,
      (n: number) => `SELECT * FROM notes n JOIN a ON a.id = n.author WHERE a.x + 0 = ${n % 7}`,
    ];
    for (const sql of probed) expect((await bridge.db.explain(sql(1))).rowcast.Probes).toBeDefined();
    const statements = [...probed, (n: number) => `SELECT * FROM notes WHERE ${n} / (author - 20) > 1`];
    await expectNoLeak(3000, (call) => `EXPLAIN ${statements[call % statements.length](call)}`);
  });

  test.each(['off', 'rescue', 'trials'])('from mode auto, with rowcast.debug_force = %s', async (forcing) => {
    const { address, forced, stop } = await startForcedDaemon(answering(() => 3));
    onTestFinished(stop);
    await bridge.db.rows(`SET rowcast.daemon = '${address}'; SET rowcast.mode = auto; SET rowcast.debug_force = ${forcing};
      SET rowcast.watch_min_duration = 0; SET plan_cache_mode = force_generic_plan;
      PREPARE cached AS SELECT count(*) FROM a JOIN b USING (id) WHERE a.x < $1`);
    const statements = [
      (n: number) => `SELECT count(*) FROM a JOIN b USING (id) WHERE a.x < ${n % 7}`,
      (n: number) => `EXECUTE cached(${n % 7})`,
      (n: number) => `SELECT notes_of(${n % 50})`,
      (n: number) => `INSERT INTO sink (id) SELECT id FROM a JOIN b USING (id) WHERE a.id = ${n % 50}`,
      (n: number) => `SELECT (SELECT max(id) FROM b WHERE b.x = a.x) FROM a WHERE id < 5 OR x > ${(n % 7) + 4}`,
    ];
    // Trials take their own time, and the calls that are counted must meet verdicts.
    const chosenCalls = async () => {
      await bridge.db.rows(statements.map((statement) => statement(3)).join(';'));
      return forced.calls.chosen;
    };
    if (forcing === 'trials') await expect.poll(chosenCalls, PATIENCE).toBeGreaterThan(0);
    await expectNoLeak(2000, (call) => statements[call % statements.length](call));
    if (forcing === 'rescue') await expect.poll(() => forced.calls.rescued, PATIENCE).toBeGreaterThan(500);
    if (forcing === 'trials') await expect.poll(() => forced.calls.chosen, PATIENCE).toBeGreaterThan(100);
  });
});
