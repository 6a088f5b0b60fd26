/** Verdicts and pins: whom they cover, who may see and change them, and what they outlast. */
import { readFileSync } from 'node:fs';
import { describe, expect, onTestFinished, test } from 'vitest';
import {
  MILD,
  MILD_FROM,
  MILD_READS,
  MILD_ROWS,
  measured,
  PARCELS,
  PATIENCE,
  SLOW,
  SLOW_READS,
  under,
  useAuto,
} from './auto-fixture.js';

const auto = useAuto(
  `CREATE ROLE ann LOGIN; CREATE ROLE monitor IN ROLE pg_read_all_stats; GRANT SELECT ON parcel, rate TO ann;
  CREATE SCHEMA tenant; SET search_path = tenant; ${PARCELS}`,
  { 'rowcast.rescue': false },
);

const QUICK = { rows: MILD_ROWS, reads: under(MILD_READS / 10) };
const UNCHANGED = { rows: MILD_ROWS, reads: MILD_READS };

async function learn(sql = MILD) {
  await auto.db.rows(sql);
  return auto.untilWon();
}

test('the view and EXPLAIN show a verdict, and the headline takes its trials off', async () => {
  expect((await auto.db.explain(MILD)).rowcast).toMatchObject({ Mode: 'auto', Choice: 'postgres' });
  const { choice } = await learn(`/* for ann */ ${MILD}`);
  for (let i = 0; i < 3; i++) await auto.db.rows(MILD);
  const status = await auto.until({
    ...{ calls: '4', query: MILD.replace(/\d+/g, '?'), cause: expect.stringMatching(/in place of Nested Loop/) },
    postgres_plan: 'Aggregate\n  Nested Loop\n    Seq Scan on parcel p\n    Seq Scan on rate r',
  });
  expect(status.saved_ms).toBeGreaterThan(status.chosen_ms);
  const { saved_ms, trial_ms, wasted_ms, net_ms } = await auto.native.value('SELECT rowcast_summary()');
  expect([trial_ms > status.chosen_ms, net_ms]).toEqual([true, expect.closeTo(saved_ms - trial_ms - wasted_ms)]);

  const { rowcast, types } = await auto.db.explain(MILD, 'ANALYZE');
  expect(rowcast).toMatchObject({ Choice: choice, Reason: expect.stringMatching(/It runs in .* ms/) });
  expect(types).not.toContain('Nested Loop');
});

describe('a verdict covers its shape', () => {
  const rebuilt = 'DROP TABLE IF EXISTS one; CREATE TABLE one AS SELECT 1 AS n; ANALYZE one;';
  const withOne = `${MILD} AND p.size = (SELECT n FROM one)`;
  test.each([
    ['with a longer list', `${MILD} AND p.id NOT IN (-1, -2)`, `${MILD} AND p.id NOT IN (-1, -2, -3, -4, -5)`],
    ['over a rebuilt table', rebuilt + withOne, rebuilt + withOne],
    ["in a tenant's schema", MILD, `SET search_path = tenant; ${MILD}`],
  ])('%s', async (name, first, second) => {
    await learn(first);
    expect(await measured(auto.db, second, name.includes('tenant') ? 'tenant.rate' : 'rate')).toEqual(QUICK);
    await auto.until({ calls: '2' }, '%FROM parcel%');
  });

  test('over a new temporary table, which only a rescue can see', async () => {
    const over = (name: string) =>
      `CREATE TEMP TABLE ${name} AS SELECT 1 AS n; ${SLOW} AND p.size = (SELECT n FROM ${name} one)`;
    await measured(auto.db, `SET rowcast.rescue = on; ${over('ids_1')}`);
    expect((await measured(auto.db, over('ids_2'))).reads).toBeLessThan(SLOW_READS / 10);
    await auto.until({ calls: '2', rescued_calls: '1' });
  });
});

describe('a verdict holds', () => {
  test('among more statements than there is room for', async () => {
    await learn();
    await auto.db.rows(`SET rowcast.watch_min_duration = 0; SET rowcast.trials = off; CREATE TEMP TABLE few (n integer);
      DO $$ BEGIN FOR i IN 1..2500 LOOP
        EXECUTE format('SELECT %s n FROM few', replace(replace(i::bit(12)::text, '0', 'n + '), '1', 'n * '));
      END LOOP; END $$`);
    await expect.poll(async () => (await auto.statements('%few')).length, PATIENCE).toBeGreaterThan(200);
    expect(await measured(auto.db, MILD)).toEqual(QUICK);
  });

  test('through hundreds of calls, and the audits that they bring', async () => {
    await learn();
    const calls = `DO $$ BEGIN FOR i IN 1..120 LOOP EXECUTE '${MILD}'; END LOOP; END $$`;
    // With no trial to answer it, the daemon's call for an audit stays open.
    await auto.db.rows(`SET rowcast.rescue = on; SET rowcast.rescue_after = '1h'; SET rowcast.trials = off; ${calls}`);
    await auto.until({ calls: '121' });
    await auto.daemon.stop();
    await auto.daemon.start();
    await expect.poll(() => auto.statements().catch(() => []), PATIENCE).toHaveLength(1);
    expect(await measured(auto.db, MILD)).toEqual(QUICK);
  });

  test('while the daemon is stalled, also for a new session', async () => {
    await learn();
    auto.daemon.process.kill('SIGSTOP');
    onTestFinished(() => void auto.daemon.process.kill('SIGCONT'));
    // Longer than any of the extension's waits for the daemon.
    await auto.native.rows('SELECT pg_sleep(2.5)');
    expect(await measured(await auto.open(), MILD)).toEqual(QUICK);
  });

  test('while the daemon restarts, but not once it has been stopped for long', async () => {
    await learn(`${MILD} AND p.id <> 987654321 /* secret */`);
    const sql = `${MILD} AND p.id <> 0`;
    await auto.daemon.stop();
    expect(readFileSync(auto.daemon.stateFile, 'utf8')).not.toMatch(/secret|987654321/);
    expect(await measured(auto.db, sql)).toEqual(QUICK);
    await expect(auto.statements()).rejects.toMatchObject({ hint: expect.stringContaining('rowcast doctor') });

    const reason = async () => (await auto.db.explain(sql)).rowcast.Reason;
    await expect.poll(reason, { ...PATIENCE, interval: 250 }).toMatch(/daemon is stopped/);
    expect(await measured(auto.db, sql)).toEqual(UNCHANGED);
    await auto.daemon.start();
    await expect.poll(reason, PATIENCE).toMatch(/It runs in/);
  });
});

describe('a pin', () => {
  test('overrules a verdict in every session at once, until it is removed', async () => {
    const { queryid } = await learn();
    await auto.native.rows("SELECT rowcast_pin($1, 'postgres')", [queryid]);
    expect(await measured(auto.db, `SET rowcast.rescue = on; ${MILD}`)).toEqual(UNCHANGED);
    await auto.until({ state: 'pinned', choice: 'postgres' });
    await auto.native.rows('SELECT rowcast_unpin($1)', [queryid]);
    expect(await measured(auto.db, MILD)).toEqual(QUICK);
    expect(await auto.native.value(`SELECT rowcast_reset('${queryid}')`)).toBe('1');
    expect(await measured(auto.db, MILD)).toEqual(UNCHANGED);
  });

  test('holds for other roles and other lists, and for a statement with a volatile function', async () => {
    const sql = (list: string) =>
      `SELECT count(*), sum(r.cents) ${MILD_FROM} AND random() < 2 AND p.id NOT IN (${list})`;
    await auto.pin('no_nestloop', sql('-1, -2'));
    expect(await measured(auto.db, `SET ROLE ann; ${sql('-1, -2, -3')}`)).toEqual(QUICK);
  });

  test('needs a known statement, a known choice and the right to set it', async () => {
    const queryid = await auto.pin('postgres', MILD);
    await expect(auto.db.rows("SELECT rowcast_pin($1, 'fastest')", [queryid])).rejects.toMatchObject({
      detail: expect.stringContaining('postgres, counts, feedback'),
    });
    await expect(auto.db.rows("SELECT rowcast_pin(1, 'counts')")).rejects.toThrow('no statement with query id 1');
    await expect(auto.db.rows('SET ROLE ann; SELECT rowcast_reset()')).rejects.toThrow('permission denied');
  });
});

test("other roles' statements are hidden as pg_stat_statements hides them", async () => {
  await auto.db.rows(`${MILD}; SET ROLE ann; ${MILD}`);
  const seenBy = (role: string) =>
    auto.native.rows(`SET ROLE ${role}; SELECT queryid IS NOT NULL AS id, left(query, 6) AS text,
      postgres_plan IS NOT NULL AS plan FROM rowcast_statements ORDER BY userid`);
  const shown = { id: true, text: 'SELECT', plan: true };
  await expect.poll(() => seenBy('monitor'), PATIENCE).toEqual([shown, shown]);
  expect(await seenBy('ann')).toEqual([{ id: false, text: '<insuf', plan: false }, shown]);
});
