import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { SLOW, SLOW_FROM, useAuto } from './auto-fixture.js';
import { httpReply, sending } from './mock-daemon.js';

const auto = useAuto(`
  CREATE ROLE ann LOGIN; CREATE ROLE monitor LOGIN IN ROLE pg_read_all_stats; GRANT SELECT ON parcel, rate TO ann;
  CREATE TABLE keyed (id integer PRIMARY KEY); INSERT INTO keyed SELECT generate_series(1, 9);
  CREATE FUNCTION total(least_id integer) RETURNS bigint LANGUAGE plpgsql AS $$
    DECLARE n bigint; BEGIN SELECT sum(r.cents) INTO n ${SLOW_FROM} AND p.id > least_id; RETURN n; END $$;`);

const ANY = '%FROM parcel%';
const distinctOf = (results: unknown[]) => new Set(results.map((result) => JSON.stringify(result))).size;
const learnSlow = () => auto.learn(ANY, () => auto.db.rows(`/* for ann@example.org */ ${SLOW}`));

test('rows seen in execution lead to a faster plan, which the view and EXPLAIN show', async () => {
  expect((await auto.db.explain(SLOW)).rowcast).toMatchObject({ Mode: 'auto', Choice: 'postgres', Used: false });
  const { status, results } = await learnSlow();
  expect(results).toEqual(results.map(() => [{ count: '1500', sum: '4476' }]));
  expect(status).toMatchObject({
    calls: String(results.length),
    query: SLOW.replaceAll('= 1', '= ?'),
    postgres_plan: 'Aggregate\n  Nested Loop\n    Seq Scan on parcel p\n    Seq Scan on rate r',
    chosen_plan: expect.stringMatching(/Hash Join|Merge Join/),
  });
  expect(status.chosen_ms).toBeLessThan(status.postgres_ms);

  const explained = await (await auto.open()).explain(SLOW, 'ANALYZE');
  expect(explained.rowcast).toMatchObject({
    Mode: 'auto',
    Choice: status.choice,
    Used: true,
    Reason: expect.stringMatching(/ms/),
  });
  expect(explained.types).not.toContain('Nested Loop');
  await auto.db.rows("SELECT rowcast_pin($1, 'feedback')", [status.queryid]);
  expect((await auto.db.explain(SLOW)).scanOf('p')['Plan Rows']).toBe(1500);
  const lines = (await auto.db.rows(`EXPLAIN ${SLOW}`)).map((row) => row['QUERY PLAN']);
  expect(lines.join('\n')).toMatch(/^Rowcast: auto, choice feedback\. /m);
});

// The guard judges by clocks. On a crowded machine a parallel trial can lose while it waits for its workers.
test.each([
  ['a cached plan without parameters', `PREPARE s AS ${SLOW}`, () => 'EXECUTE s'],
  [
    'a generic plan, with changing values',
    `SET plan_cache_mode = force_generic_plan; PREPARE s(integer) AS ${SLOW} AND p.id > $1`,
    (i: number) => `EXECUTE s(${-i})`,
  ],
  ['PL/pgSQL', 'SELECT 1', (i: number) => `SELECT total(${-i})`],
  [
    'a parallel plan',
    // From 16 on, PostgreSQL itself would find a good plan with a parallel hash.
    `ALTER FUNCTION opaque PARALLEL SAFE; SET enable_parallel_hash = off;
     SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0`,
    () => SLOW,
  ],
])('%s is learned', { retry: 2 }, async (_, setUp, statement) => {
  await auto.db.rows(`BEGIN; ${setUp}`);
  const { status, results } = await auto.learn(ANY, (i) => auto.db.rows(statement(i)));
  expect(status.saved_ms).toBeGreaterThan(0);
  expect(status.chosen_plan).toMatch(/Hash Join|Merge Join/);
  expect(distinctOf(results)).toBe(1);
});

test('sessions that each run a statement once learn together, as behind a pooler', async () => {
  const { status } = await auto.learn(ANY, async () => {
    const session = await auto.open();
    await session.client.query({ text: `${SLOW} AND p.id > $1`, values: [0] });
    await session.rows('SELECT FROM rowcast_statements');
  });
  expect(status.saved_ms).toBeGreaterThan(0);
});

test('a write gets a faster plan, and takes effect once each time', async () => {
  await auto.db.rows('BEGIN; CREATE TABLE sink (cents bigint)');
  const { status, results } = await auto.learn(ANY, () =>
    auto.db.rows(`INSERT INTO sink SELECT sum(r.cents) ${SLOW_FROM}`),
  );
  expect(status).toMatchObject({ choice: 'feedback' });
  expect(await auto.db.rows('SELECT cents FROM sink')).toEqual(results.map(() => ({ cents: '4476' })));
});

test('a standby learns too', async () => {
  const standby = await startLocalServer({ extension: true, standbyOf: auto.bridge.server.url });
  try {
    const session = await auto.open(standby.url);
    expect((await auto.learn(ANY, () => session.rows(SLOW), session)).status.saved_ms).toBeGreaterThan(0);
  } finally {
    await standby.stop();
  }
});

test('a point query never reaches the daemon', async () => {
  const { daemon } = auto.bridge;
  daemon.behaviour = sending(httpReply('{}', 404));
  await auto.db.rows(`SET rowcast.daemon = '${daemon.address}'`);
  for (let id = 0; id < 5; id++) await auto.db.rows(`SELECT * FROM keyed WHERE id = ${id}`);
  expect(daemon.requests).toEqual([]);
  await auto.db.rows('SELECT * FROM keyed WHERE id > 1');
  expect(daemon.requests).toHaveLength(1);
});

test('a verdict can be pinned and reset, by those who may', async () => {
  const { queryid } = (await learnSlow()).status;
  const planned = async () => (await auto.db.explain(SLOW)).types;
  await auto.db.rows("SELECT rowcast_pin($1, 'postgres')", [queryid]);
  expect(await planned()).toContain('Nested Loop');
  expect(await auto.status(ANY)).toMatchObject({ state: 'pinned', choice: 'postgres' });
  await auto.db.rows('SELECT rowcast_unpin($1)', [queryid]);
  expect(await planned()).not.toContain('Nested Loop');

  await expect(auto.db.rows("SELECT rowcast_pin($1, 'fastest')", [queryid])).rejects.toMatchObject({
    detail: expect.stringContaining('postgres, counts, feedback'),
  });
  await expect(auto.db.rows("SELECT rowcast_pin(1, 'counts')")).rejects.toThrow('no statement with query id 1');
  await auto.db.rows('SET ROLE ann');
  await expect(auto.db.rows('SELECT rowcast_reset()')).rejects.toThrow('permission denied');
  await auto.db.rows('RESET ROLE');
  expect(await auto.db.value(`SELECT rowcast_reset('${queryid}')`)).toBe('1');
  expect(await planned()).toContain('Nested Loop');
});

test("other roles' statements are hidden as pg_stat_statements hides them", async () => {
  await auto.db.rows(SLOW);
  await auto.db.rows(`SET ROLE ann; ${SLOW} AND true`);
  const seen = () =>
    auto.db.rows(
      'SELECT queryid IS NOT NULL AS id, left(query, 6) AS text, postgres_plan IS NOT NULL AS plan FROM rowcast_statements ORDER BY userid',
    );
  const shown = { id: true, text: 'SELECT', plan: true };
  expect(await seen()).toEqual([{ id: false, text: '<insuf', plan: false }, shown]);
  await auto.db.rows('SET ROLE monitor');
  expect(await seen()).toEqual([shown, shown]);
});

test("verdicts survive a restart, hold no constants, and a damaged file means PostgreSQL's plans", () =>
  inOpenFolder(async (folder) => {
    const stateFile = join(folder, 'state');
    const restart = async (change = () => {}) => {
      await auto.stop();
      change();
      await auto.start({ stateFile });
      return (await auto.db.explain(`${SLOW} AND p.id <> 987654321`)).rowcast.Choice;
    };
    await restart();
    await auto.learn(ANY, () => auto.db.rows(`/* secret */ ${SLOW} AND p.id <> 987654321`));
    expect(await restart()).not.toBe('postgres');
    const saved = readFileSync(stateFile, 'utf8');
    expect(saved).not.toMatch(/secret|987654321/);
    expect(await restart(() => writeFileSync(stateFile, saved.replace('"calls":', '"calls":1')))).toBe('postgres');
    await auto.stop();
  }));

test("without its daemon a session goes back to PostgreSQL's plan, and the view says why it cannot answer", async () => {
  await learnSlow();
  await auto.stop();
  expect(await auto.db.rows(SLOW)).toEqual([{ count: '1500', sum: '4476' }]);
  const { types, rowcast } = await auto.db.explain(SLOW);
  expect(types).toContain('Nested Loop');
  expect(rowcast.Reason).toMatch(/did not answer/);
  await expect(auto.status(ANY)).rejects.toMatchObject({ hint: expect.stringContaining('rowcast doctor') });
});
