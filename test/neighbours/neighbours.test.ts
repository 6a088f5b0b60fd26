/** Rowcast on one server with other extensions that hook into the planner. scripts/postgres/check runs these. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from 'vitest';
import { findInstallation } from '../../services/bridge/installation.js';
import type { LocalServer } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import { Session } from '../bridge/fixture.js';
import { answering, startMockDaemon } from '../bridge/mock-daemon.js';
import { startForcedDaemon } from '../fixtures/forced-daemon.js';
import { NEAREST, NEIGHBOURS_SQL, STATEMENTS } from './schema.js';

const NEIGHBOURS = ['timescaledb', 'postgis', 'vector', 'hypopg', 'pg_hint_plan'];
const PRELOADED = 'timescaledb,postgis-3,vector,hypopg,pg_hint_plan,pg_stat_statements,auto_explain';

const { shareFolder, version } = await findInstallation();
const missing = NEIGHBOURS.filter((name) => !existsSync(join(shareFolder, 'extension', `${name}.control`)));
if (missing.length > 0) {
  const fault = `PostgreSQL ${version} lacks ${missing.join(', ')}, so Rowcast is NOT tested beside other extensions.`;
  if (process.env.ROWCAST_NEIGHBOURS === 'required') throw new Error(fault);
  process.stderr.write(`${fault} Run scripts/postgres/check neighbours.\n`);
}

function wrongCounts(stream: string) {
  const random = new Random(1, stream);
  return () => random.pick([0, 1, 30, 1e3, 1e6, 1e100]);
}

// TimescaleDB's hooks are installed by a session's first statement, so only a later LOAD puts Rowcast's outside them.
describe.skipIf(missing.length > 0).each([
  ['preloaded first', `rowcast,${PRELOADED}`],
  ['preloaded last', `${PRELOADED},rowcast`],
  ['loaded by the session', PRELOADED],
])('%s', (order, libraries) => {
  let server: LocalServer;
  beforeAll(async () => {
    const settings = {
      shared_preload_libraries: libraries,
      'timescaledb.telemetry_level': 'off',
      'timescaledb.max_background_workers': 0,
      'rowcast.timeout': '20s',
      autovacuum: false,
      jit: false,
    };
    server = await startLocalServer({ extension: true, settings });
    const client = await connect(server.url);
    await client.query(NEIGHBOURS_SQL).finally(() => client.end());
  });
  afterAll(() => server?.stop());

  async function open(mode: string, address?: string) {
    const session = new Session(await connect(server.url));
    onTestFinished(() => session.client.end());
    await session.rows('SELECT FROM readings LIMIT 1');
    await session.rows(
      `LOAD 'rowcast'; ${address ? `SET rowcast.daemon = '${address}';` : ''} SET rowcast.mode = ${mode}`,
    );
    return session;
  }

  async function withCounts(mode: string, rows: Parameters<typeof answering>[0]) {
    const daemon = await startMockDaemon(answering(rows));
    onTestFinished(daemon.stop);
    return { daemon, db: await open(mode, daemon.address) };
  }

  /** Runs every statement under each setting, and undoes its writes. */
  async function expectNativeResults(db: Session, variants: readonly string[]) {
    const native = await open('off');
    for (const sql of STATEMENTS) {
      const expected = await native.rows(`BEGIN; ${sql}`);
      await native.rows('ROLLBACK');
      for (const setting of variants) {
        expect(await db.rows(`BEGIN; ${setting && `SET LOCAL ${setting};`} ${sql}`), sql).toEqual(expected);
        await db.rows('ROLLBACK');
      }
    }
    expect(db.notices).toEqual([]);
  }

  test.each(['on', 'shadow'])('in mode %s, wrong counts change no result and raise no error', async (mode) => {
    const { db, daemon } = await withCounts(mode, wrongCounts(order));
    await expectNativeResults(db, ['', 'geqo_threshold = 2', 'rowcast.min_cost = 1', 'parallel_setup_cost = 0']);
    expect(daemon.requests.length).toBeGreaterThan(STATEMENTS.length * 3);
  });

  test.each(['rescue', 'trials'])('in mode auto, neither do other plans, with forced %s', async (what) => {
    const { address, forced, stop } = await startForcedDaemon(answering(wrongCounts(order)));
    onTestFinished(stop);
    const db = await open('auto', address);
    await db.rows(`SET rowcast.debug_force = ${what}`);
    do await expectNativeResults(db, ['', 'geqo_threshold = 2', 'parallel_setup_cost = 0']);
    while (forced.calls.rescued + forced.calls.chosen < 5);
    expect(forced.refusals).toEqual([]);
  });

  test.each(['devices d, readings r', 'readings r, devices d'])(
    "a table beside a hypertable gets its count, and the hypertable keeps TimescaleDB's: %s",
    async (from) => {
      const { db, daemon } = await withCounts('on', () => 33);
      const sql = `SELECT * FROM ${from} WHERE r.device = d.id AND d.kind = 1 AND r.at < '2024-02-01'`;
      const { scanOf, rowcast } = await db.explain(sql);
      expect([scanOf('d')['Plan Rows'], rowcast.Used]).toEqual([33, true]);
      expect(daemon.requests.map(({ tables }) => tables.map(({ name }) => name))).toEqual([['devices']]);
    },
  );

  test("PostGIS's index is still used, and its join gets the count", async () => {
    const { db } = await withCounts('on', { 'a b': 4242 });
    const sql = 'SELECT * FROM devices a JOIN devices b ON ST_DWithin(a.place, b.place, 1) WHERE a.kind = 1';
    const { rows, nodes } = await db.explain(sql);
    expect([rows, nodes.map((node) => node['Index Name'])]).toEqual([4242, expect.arrayContaining(['devices_place'])]);
  });

  test("a count cannot choose between pgvector's approximate index and an exact sort", async () => {
    const { db } = await withCounts('on', () => 1);
    const native = await db.natively(() => db.explain(NEAREST));
    expect(native.nodes.map((node) => node['Index Name'])).toContain('items_embedding');
    const { plan, rowcast } = await db.explain(NEAREST);
    expect([plan, rowcast.Skipped]).toEqual([native.plan, expect.stringContaining('approximate')]);
    expect((await db.explain('SELECT * FROM items WHERE shelf < 8 ORDER BY id + 1')).rows).toBe(1);
  });

  test('a hypothetical index is chosen by the count', async () => {
    const { db } = await withCounts('on', { i: 1, d: 500, 'd i': 1 });
    await db.rows("SELECT hypopg_create_index('CREATE INDEX ON items (shelf)')");
    await db.rows("SELECT hypopg_create_index('CREATE INDEX ON items (device)')");
    const sql = 'SELECT * FROM items i JOIN devices d ON d.id = i.device WHERE i.shelf < 8';
    expect((await db.natively(() => db.explain(sql))).scanOf('i')['Node Type']).toBe('Seq Scan');
    expect((await db.explain(sql)).scanOf('i')).toMatchObject({
      'Index Name': expect.stringContaining('btree_items_shelf'),
      'Plan Rows': 1,
    });
  });

  test("pg_hint_plan's hints for rows, scans and joins stand, and other joins get their counts", async () => {
    const { db } = await withCounts('on', (names) => ({ 'd i': 4242, 'd i j': 5, 'd j': 1e9, 'i j': 1e9 })[names]);
    const pair = 'SELECT * FROM devices d JOIN items i ON i.device = d.id';
    const triple = `${pair} JOIN items j ON j.id = i.id`;
    const native = (await db.natively(() => db.explain(pair))).rows;
    expect((await db.explain(`/*+ Rows(d i #777) */ ${pair}`)).rows).toBe(777);
    expect((await db.explain(`/*+ Rows(d i *3) */ ${pair}`)).rows).toBe(native * 3);
    expect((await db.explain(`/*+ Rows(d i #777) Leading(d i j) */ ${triple}`)).rows).toBe(777);
    const other = await db.explain(`/*+ Rows(d i j #9) Leading(d i j) IndexScan(d) */ ${triple}`);
    expect([other.rows, other.scanOf('d')['Node Type']]).toEqual([9, 'Index Scan']);
    expect(other.nodes.map((node) => node['Plan Rows'])).toContain(4242);
  });
});
