import { join } from 'node:path';
import { beforeAll, beforeEach, expect, onTestFinished, test } from 'vitest';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import type { Model } from '../../services/models/model.js';
import { loadModel } from '../../services/models/model.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { train } from '../../services/trainer/train.js';
import { PRELOADED, useBridge } from './fixture.js';

const ROWS = "SELECT g AS id, g % 50 AS lane, 'done' AS phase, '{}'::jsonb AS extra FROM generate_series(1, 9000) g";
const bridge = useBridge(`
  CREATE TABLE lane AS SELECT g AS id, g % 5 AS slots FROM generate_series(0, 49) g;
  ${['task', 'own', 'secret', 'copied'].map((name) => `CREATE TABLE ${name} AS ${ROWS};`).join('')}
  CREATE ROLE visitor; GRANT SELECT ON lane TO visitor;
  ANALYZE`);

let model: Model;
beforeAll(() =>
  inOpenFolder(async (folder) => {
    const options = {
      db: bridge.server.url,
      out: join(folder, 'model'),
      joins: ['task.lane=lane.id'],
      inferJoins: false,
    };
    model = await loadModel((await train(options)).file);
  }),
);
beforeEach(async () => {
  bridge.daemon.behaviour = (query) => model.estimate(query);
  await bridge.db.rows('SET rowcast.probes = off');
});

const drain = (table: string) => `UPDATE ${table} SET phase = 'waiting' WHERE id % 3 = 0`;
const hasCounters = async () => Number(await bridge.db.value('SHOW server_version_num')) >= 150_000;

test("EXPLAIN names the filters and joins that keep PostgreSQL's estimates, and no constant", async () => {
  const { rowcast } = await bridge.db.explain(`
    SELECT FROM task t, lane l, lane m, (SELECT id FROM lane LIMIT 7) few
    WHERE t.lane = l.id AND t.phase = 'done' AND t.extra ? 'hush' AND m.slots < l.slots AND few.id = m.id`);
  expect(rowcast).toMatchObject({
    Used: true,
    'Left to PostgreSQL': 'filter on t (extra); join of l and m; joins with subquery few',
  });
  expect(rowcast).not.toHaveProperty('Stale Tables');
  const judged = await bridge.db.explain("SELECT FROM task t, lane l WHERE t.lane = l.id AND t.phase = 'done'");
  expect(judged.rowcast).not.toHaveProperty('Left to PostgreSQL');
});

test("a session's own uncommitted writes count, and EXPLAIN says so", async () => {
  await bridge.db.rows(`BEGIN; ${drain('own')}; ANALYZE own`);
  const sql = "SELECT FROM own o WHERE phase = 'waiting'";
  const { rows, rowcast } = await bridge.db.explain(sql);
  expect(rows).toBe(3000);
  const why = (await hasCounters()) ? 'updates' : 'writes that were not counted';
  expect(rowcast['Stale Tables']).toMatch(new RegExp(`^own o \\(3\\d% of rows changed: ${why}\\)$`));
  const text = (await bridge.db.rows(`EXPLAIN ${sql}`)).map((row) => row['QUERY PLAN']);
  expect(text).toContain(`Rowcast Stale Tables: ${rowcast['Stale Tables']}`);
});

test('a standby, which has no counters, notices a change', async () => {
  await bridge.db.rows(`${drain('copied')}; ANALYZE copied`);
  const settings = { ...PRELOADED, 'rowcast.timeout': '20s', 'rowcast.probes': 'off' };
  const standby = await startLocalServer({ extension: true, standbyOf: bridge.server.url, settings });
  onTestFinished(() => standby.stop());
  const session = await bridge.open(standby.url);
  const { rows, rowcast } = await session.explain("SELECT FROM copied WHERE phase = 'waiting'");
  expect([rows, rowcast['Stale Tables']]).toEqual([3000, expect.stringContaining('writes that were not counted')]);
  expect((await session.explain("SELECT FROM task WHERE phase = 'done'")).rowcast).not.toHaveProperty('Stale Tables');
});

test('nothing is said of a table that the role may not read', async () => {
  await bridge.db.rows(`${drain('secret')}; ANALYZE secret;
    CREATE FUNCTION peek() RETURNS bigint IMMUTABLE SECURITY DEFINER LANGUAGE plpgsql
      AS $$ BEGIN RETURN (SELECT count(*) FROM secret WHERE phase = 'waiting'); END $$;
    CREATE VIEW shielded WITH (security_barrier) AS SELECT lane FROM secret WHERE phase = 'waiting';
    GRANT SELECT ON shielded TO visitor; SET ROLE visitor`);
  const { rowcast } = await bridge.db.explain(
    'SELECT FROM lane l, shielded s WHERE l.id = s.lane AND l.slots < peek()',
  );
  expect(rowcast.Used).toBe(true);
  expect(JSON.stringify(rowcast)).not.toMatch(/secret|phase/);
});

test('planning leaves pg_stat_user_tables as live as it was', async (context) => {
  if (!(await hasCounters())) context.skip();
  const other = await bridge.open();
  await bridge.db.rows("BEGIN; SELECT FROM task WHERE phase = 'none'");
  await other.rows('DELETE FROM task WHERE id = 1; SELECT pg_stat_force_next_flush()');
  await other.rows('SELECT');
  expect(await bridge.db.value("SELECT n_tup_del::int FROM pg_stat_user_tables WHERE relname = 'task'")).toBe(1);
});

test('a write that is small for its table leaves the request as it was', async (context) => {
  if (!(await hasCounters())) context.skip();
  await bridge.db.rows('CREATE TABLE large AS SELECT generate_series(1, 70000) AS id; ANALYZE large');
  const countersAfter = async (write: string) => {
    await bridge.db.rows(write);
    const [request] = await bridge.requestsFor('SELECT FROM large WHERE id > 5');
    return request.tables[0].storage?.[0].writes;
  };
  expect(await countersAfter('DELETE FROM large WHERE id <= 15')).toMatchObject({ deleted: 0, step: 16 });
  expect(await countersAfter('DELETE FROM large WHERE id <= 17')).toMatchObject({ deleted: 16 });
});
