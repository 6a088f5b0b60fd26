import { once } from 'node:events';
import { existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { getPriority, tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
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
