import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { getPriority, tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { RefreshPolicy } from '../../services/daemon/upkeep/refresh-policy.js';
import { LoadBudget, restAfterFailure } from '../../services/daemon/upkeep/refresh-schedule.js';
import { connect } from '../../services/trainer/database/connection.js';
import { spawnCli } from '../fixtures/cli.js';
import type { Server } from '../fixtures/postgres.js';
import { startPostgres } from '../fixtures/postgres.js';

const pace = { refreshInterval: 10, refreshLoad: 10 };

test('an occasional refresh delays nothing, and a long one is paid off before the next', () => {
  const budget = new LoadBudget(pace);
  budget.spend(20, 1000);
  expect(budget.restAt(1020)).toBe(10);
  // An idle hour saves up no more than the burst.
  budget.spend(100, 5000);
  expect(budget.restAt(5100)).toBe(600);
});

test('under steady change, the work averages out at the allowed load', () => {
  const budget = new LoadBudget(pace);
  let [now, work] = [0, 0];
  for (; now < 86_400; work += 7) {
    budget.spend(7, now);
    now += 7 + budget.restAt(now + 7);
  }
  expect(work / now).toBeCloseTo(0.1, 2);
});

test('retries a check soon, and a failed training ever more seldom', () => {
  expect([1, 2, 3, 2000].map((failures) => restAfterFailure(pace, 'check', failures))).toEqual([10, 20, 30, 30]);
  expect([1, 4, 2000].map((failures) => restAfterFailure(pace, 'refresh', failures))).toEqual([10, 80, 900]);
});

/** Runs the policy for `seconds` on tables that are written as `written(oid, now)` says. A refresh takes 2 s. */
function simulate({ seconds, sizes, written, asked = [], savedPerSecond = 0, checkSeconds = 0.05 }) {
  const policy = new RefreshPolicy(pace);
  const trainedAt = sizes.map(() => 0);
  const refreshes: { at: number; read: number[] }[] = [];
  let work = 0;
  for (let now = 0; now < seconds; now += Math.max(10, policy.pauseAfterCheck(checkSeconds))) {
    const stale = sizes.flatMap((size, oid) => {
      const share = Math.min(1, (written(oid, now) - written(oid, trainedAt[oid])) / size);
      return share >= 0.05 ? { oid, share, rows: share * size, writes: written(oid, now) } : [];
    });
    const found = { isStructural: false, lacksJoin: false, stale, isAsked: (oid) => asked.includes(oid) };
    const { refresh, postponed } = policy.decide(found, now, 5000 + now * savedPerSecond);
    work += checkSeconds;
    if (!refresh) continue;
    const read = stale.map(({ oid }) => oid).filter((oid) => !postponed.includes(oid));
    for (const oid of read) trainedAt[oid] = now;
    refreshes.push({ at: now, read });
    policy.spend(2, postponed);
    work += 2;
  }
  return { refreshes, work };
}

test('a busy small table, and one that no statement uses, are refreshed twice an hour', () => {
  const busy = { seconds: 3700, written: (_oid, now) => 100 * now };
  expect(simulate({ ...busy, sizes: [15], asked: [0] }).refreshes).toHaveLength(2);
  expect(simulate({ ...busy, sizes: [50_000] }).refreshes).toHaveLength(2);
});

test.each([0, 0.05, 0.1, 1])('steady writes cost under 1%% of a core or a tenth of savings of %s', (savedPerSecond) => {
  const steady = { seconds: 3600, sizes: [50_000, 5000], written: (_oid, now) => 300 * now, asked: [0] };
  const { work, refreshes } = simulate({ ...steady, savedPerSecond });
  expect(work / 3600).toBeLessThan(Math.max(0.01, savedPerSecond / 10));
  expect(refreshes.length).toBeGreaterThan(3 + 50 * savedPerSecond);
  // The bound holds from the start, and not only on average.
  const early = simulate({ ...steady, seconds: 120, savedPerSecond });
  expect(early.work / 120).toBeLessThan(Math.max(0.01, savedPerSecond / 10));
  // The table that nothing uses is not read along with the other.
  expect(refreshes.filter(({ read }) => read.includes(1)).length).toBeLessThan(3);
});

test('a tenth of a table, changed once, is followed at the next check', () => {
  const once = { seconds: 600, sizes: [10_000], written: (_oid, now) => (now > 0 ? 1000 : 0), asked: [0] };
  expect(simulate(once).refreshes.map(({ at }) => at)).toEqual([20]);
});

test.each([
  [2, 0, 0],
  [12, 0, 1800],
  [12, 2, 200],
])('after a training of %s s and with savings of %s, a missing join waits %s s', (seconds, savedPerSecond, wait) => {
  const policy = new RefreshPolicy(pace);
  policy.noteTraining(seconds);
  const found = { isStructural: false, lacksJoin: true, stale: [], isAsked: () => true };
  let now = 0;
  while (now < 3600 && !policy.decide(found, now, now * savedPerSecond).refresh) now += 100;
  expect(now).toBe(wait);
});

test('a mass update is followed at once when it has ended, unless it keeps coming back', () => {
  const everyMinute = (_oid, now) => 4000 * Math.ceil(now / 60);
  const { refreshes } = simulate({ seconds: 3000, sizes: [10_000], written: everyMinute, asked: [0] });
  expect(refreshes.map(({ at }) => Math.floor(at / 60))).toEqual([0, 1, 2, 3, 4, 5]);
});

describe('serve --db', () => {
  const folder = mkdtempSync(join(tmpdir(), 'rowcast-refresh-'));
  const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 100_000, interval: 100 });
  let [log, address] = ['', ''];
  let server: Server;
  let daemon: ReturnType<typeof spawnCli>;

  const urlOf = (database: string) => new URL(`/${database}`, server.url).href;
  async function run(database: string, sql: string) {
    const client = await connect(urlOf(database));
    await client.query(sql).finally(() => client.end());
  }
  async function rows(database: string, sql: string) {
    const reply = await fetch(`http://${address}/v1/estimate`, {
      method: 'POST',
      body: JSON.stringify({ database, sql }),
    });
    return ((await reply.json()) as { rows?: number }).rows;
  }
  const metrics = async () => (await fetch(`http://${address}/metrics`)).text();
  const children = () =>
    readFileSync(`/proc/${daemon.pid}/task/${daemon.pid}/children`, 'utf8')
      .split(' ')
      .filter((pid) => pid && readFileSync(`/proc/${pid}/cmdline`, 'utf8').includes('refresh-child'))
      .map(Number);

  beforeAll(async () => {
    server = await startPostgres();
    await server.createDatabase('shop');
    await run('shop', "CREATE TABLE orders AS SELECT id, 'new' AS status FROM generate_series(1, 1000) id; ANALYZE");
    const flags = ['--db', urlOf('shop'), '--db', urlOf('later'), '--refresh-interval', '1', '--refresh-load', '100'];
    daemon = spawnCli(['serve', '--listen', '127.0.0.1:0', ...flags], { env: { XDG_STATE_HOME: folder } });
    daemon.stderr.on('data', (text) => {
      log += text;
    });
    await eventually(() => expect(log).toContain('"listening"'));
    address = /"address":"(.*?)"/.exec(log)?.[1] as string;
  });
  afterAll(async () => {
    daemon.kill('SIGKILL');
    await server.stop();
    rmSync(folder, { recursive: true });
  });

  test('trains one database while another cannot be reached, and says so once', async () => {
    await eventually(async () => expect(await rows('shop', 'SELECT FROM orders')).toBe(1000));
    const text = await metrics();
    expect(text).toContain('rowcast_refresh_failing 1\n');
    expect(text).toContain('rowcast_model_files_failing 0\n');
    expect(log.match(/cannot refresh/g)).toHaveLength(1);
    expect(log).not.toContain(new URL(server.url).password);
  });

  test('takes up a database and its first table when they appear', async () => {
    await server.createDatabase('later');
    daemon.kill('SIGHUP');
    await eventually(() => expect(log).toContain('waiting for the first table'));
    await run('later', 'CREATE TABLE notes AS SELECT generate_series(1, 70) AS id');
    await eventually(async () => expect(await rows('later', 'SELECT FROM notes')).toBe(70));
    expect(await metrics()).toContain('rowcast_refresh_failing 0\n');
    expect(readdirSync(join(folder, 'rowcast')).filter((name) => name.endsWith('.rowcast'))).toHaveLength(2);
  });

  test('follows an update and a new table, also after its child process was killed', async () => {
    const [checker] = children();
    expect(getPriority(checker)).toBe(Math.min(19, getPriority() + 5));
    process.kill(checker, 'SIGKILL');
    await run(
      'shop',
      "UPDATE orders SET status = 'done' WHERE id <= 400; CREATE TABLE items AS SELECT generate_series(1, 55) AS id",
    );
    await eventually(async () => expect(await rows('shop', "SELECT FROM orders WHERE status = 'done'")).toBe(400));
    await eventually(async () => expect(await rows('shop', 'SELECT FROM items')).toBe(55));
  });

  test('goes on answering when the server is gone, and leaves no process behind', async () => {
    await server.stop();
    await eventually(async () => expect(await metrics()).toContain('rowcast_refresh_failing 2\n'));
    expect(await rows('later', 'SELECT FROM notes')).toBe(70);
    const [checker] = children();
    daemon.kill();
    expect(await once(daemon, 'close')).toEqual([0, null]);
    expect(existsSync(`/proc/${checker}/exe`)).toBe(false);
  });
});
