import type { ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { copyFileSync, existsSync, readFileSync, renameSync, statSync, writeFileSync } from 'node:fs';
import { Agent, request } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { runCli, spawnCli } from '../fixtures/cli.js';
import { customers, filtered, useShopModels } from './shop-models.js';

const files = useShopModels();
const children: ChildProcess[] = [];
afterAll(() => {
  for (const child of children) child.kill('SIGKILL');
});

const eventually = <T>(check: () => T | Promise<T>) => vi.waitFor(check, { timeout: 60_000, interval: 25 });

async function serve(args: string[], env: NodeJS.ProcessEnv = {}) {
  const child = spawnCli(['serve', '--listen', '127.0.0.1:0', '--log-level', 'debug', ...args], { env });
  children.push(child);
  let log = '';
  child.stderr.on('data', (text) => {
    log += text;
  });
  const exit = once(child, 'close');
  await eventually(() => expect(log).toContain('"listening"'));
  const address = /"address":"(.*?)"/.exec(log)?.[1] as string;
  const [host, port] = address.split(':');
  const target = port ? { host, port: Number(port) } : { socketPath: address };
  const agent = new Agent({ keepAlive: true });
  const call = (path: string, body?: unknown) =>
    new Promise<{ status?: number; text: string; headers: object }>((resolve, reject) => {
      request({ ...target, agent, path, method: body ? 'POST' : 'GET' }, async (reply) => {
        resolve({
          status: reply.statusCode,
          headers: reply.headers,
          text: Buffer.concat(await reply.toArray()).toString(),
        });
      })
        .on('error', reject)
        .end(typeof body === 'object' ? JSON.stringify(body) : body);
    });
  const rows = async (query: object) => JSON.parse((await call('/v1/estimate', query)).text).subplans?.[0].rows;
  const warmed = () => eventually(() => expect(log).toContain('warmed up'));
  return { child, exit, address, call, rows, warmed, log: () => log };
}

function replace(path: string, content: Buffer) {
  writeFileSync(`${path}.new`, content);
  renameSync(`${path}.new`, path);
}

test('a new daemon answers at once, but says that it is ready only when it is warm', async () => {
  const { child, exit, call, rows } = await serve(['--model', files.shop]);
  const ready = call('/ready').then(({ status }) => status);
  expect(await Promise.race([ready, rows(customers(10))])).toBe(2000);
  expect(await ready).toBe(200);
  child.kill();
  await exit;
});

describe('a running daemon', () => {
  const model = join(files.folder, 'served');
  const loaded = join(files.folder, 'modules');
  let daemon: Awaited<ReturnType<typeof serve>>;

  beforeAll(async () => {
    copyFileSync(files.shop, model);
    // A loader hook that notes each module as it is imported.
    const hook = `import { appendFileSync } from 'node:fs';
      export const load = (url, context, next) => (appendFileSync(${JSON.stringify(loaded)}, url + '\\n'), next(url, context));`;
    writeFileSync(join(files.folder, 'hook.mjs'), hook);
    const register = join(files.folder, 'register.mjs');
    writeFileSync(register, "(await import('node:module')).register('./hook.mjs', import.meta.url);");
    const flags = ['--model', model, '--model', files.kiosk, '--workers', '2', '--max-wait-ms', '60000'];
    daemon = await serve(flags, { NODE_OPTIONS: `--import ${pathToFileURL(register)}` });
    await daemon.warmed();
  });

  test('keeps its warm-up out of the metrics', async () => {
    const { text } = await daemon.call('/metrics');
    expect(text).toContain('rowcast_requests_total{result="ok"} 0\n');
    expect(text).toContain('rowcast_cache_hits_total 0\n');
  });

  test('loads neither the training stack nor the SQL parser', async () => {
    expect(await daemon.rows(customers(10))).toBe(2000);
    const modules = readFileSync(loaded, 'utf8');
    expect(modules).toContain('models/kinds/synopsis');
    expect(modules).not.toMatch(/tensorflow|\/trainer\/|\/harness\/|node_modules\/pg|libpg-query/);
  });

  test('promises no end to an idle connection', async () => {
    const { headers } = await daemon.call('/health');
    expect(headers).toMatchObject({ connection: 'keep-alive' });
    expect(headers).not.toHaveProperty('keep-alive');
  });

  test('answers small requests while it works on a huge one', async () => {
    const values = Array.from({ length: 150_000 }, (_, i) => i % 9);
    let isDone = false;
    const sql = `SELECT FROM customers WHERE age IN (${values})`;
    const huge = daemon.call('/v1/estimate', { sql, database: 'shop' }).finally(() => {
      isDone = true;
    });
    let [longestWait, before] = [0, performance.now()];
    const began = before;
    while (!isDone) {
      expect(await daemon.rows(customers(2))).toBe(2000);
      [longestWait, before] = [Math.max(longestWait, performance.now() - before), performance.now()];
    }
    expect((await huge).status).toBe(200);
    expect(longestWait).toBeLessThan((before - began) / 2);
  });

  test('takes up a replaced file without dropping a request, on any thread', async () => {
    const seen = new Set<number>();
    let [stop, next] = [false, 0];
    const clients = [1, 2, 2, 2, 3, 9].map(async (tables) => {
      for (let latest = 0; !stop || latest !== 3000; seen.add(latest)) {
        // Half are new to the cache.
        const query = customers(tables);
        const alias = next++ % 2 ? `fresh${next}` : 'c0';
        latest = await daemon.rows({ ...query, tables: [{ ...query.tables[0], alias }, ...query.tables.slice(1)] });
      }
    });
    await eventually(() => expect(seen).toContain(2000));
    replace(model, readFileSync(files.grown));
    await eventually(() => expect(seen).toContain(3000));
    stop = true;
    await Promise.all(clients);
    expect([...seen]).toEqual([2000, 3000]);
    expect(await daemon.rows(customers(1, 'kiosk'))).toBe(7);
  });

  test('keeps the old model when the new file is bad, and tries again on SIGHUP', async () => {
    const failures = async (count: number) =>
      expect((await daemon.call('/metrics')).text).toContain(`rowcast_model_reloads_total{result="failed"} ${count}\n`);
    replace(model, readFileSync(files.shop).subarray(0, -9));
    await eventually(() => failures(1));
    daemon.child.kill('SIGHUP');
    await eventually(() => failures(2));
    expect(daemon.log()).toContain(`${model} is damaged`);
    expect((await daemon.call('/metrics')).text).toContain('rowcast_model_files_failing 1\n');
    expect(await daemon.rows(customers())).toBe(3000);
  });

  test('logs no constants, whatever is wrong with a request', async () => {
    const refusals = () => daemon.log().split('was refused').length;
    const before = refusals();
    await daemon.call('/v1/estimate', filtered({ kind: 'compare', column: 'city', op: '=', value: 'PRIVATE' }));
    await daemon.call('/v1/estimate', filtered({ kind: 'PRIVATE' }));
    await daemon.call('/v1/estimate', { sql: "SELECT 'a' 'PRIVATE'", database: 'shop' });
    await daemon.call('/v1/estimate', 'PRIVATE');
    await daemon.call('/PRIVATE?PRIVATE');
    await eventually(() => expect(refusals()).toBe(before + 4));
    expect(daemon.log()).not.toContain('PRIVATE');
  });

  test('on SIGTERM finishes the request under way, and waits for no idle or silent connection', async () => {
    const [host, port] = daemon.address.split(':');
    const [busy, silent] = [connect(Number(port), host), connect(Number(port), host)];
    silent.on('error', () => {});
    const body = JSON.stringify(customers());
    busy.write(
      `POST /v1/estimate HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: ${body.length}\r\n\r\n`,
    );
    await once(busy, 'data');
    daemon.child.kill('SIGTERM');
    await eventually(() => expect(daemon.log()).toContain('stopping'));
    busy.write(body);
    expect(String(await once(busy, 'data'))).toContain('"rows":3000');
    expect(await daemon.exit).toEqual([0, null]);
  });
});

test("a socket is open to other users, replaces a dead daemon's, never a live one's, and is removed at the end", async () => {
  const args = ['--model', files.shop, '--listen', join(files.folder, 'socket')];
  const first = await serve(args);
  expect(statSync(first.address).mode & 0o777).toBe(0o666);
  expect(await runCli(['serve', ...args])).toMatchObject({ code: 1, stderr: expect.stringContaining('it is in use') });
  expect(await first.rows(customers())).toBe(2000);
  first.child.kill('SIGKILL');
  await first.exit;

  const second = await serve([...args, '--socket-mode', '660', '--log-queries', '--also-listen', '127.0.0.1:0']);
  const forwarded = await eventually(() => /"address":"(127.*?)"/.exec(second.log())?.[1] ?? expect.unreachable());
  expect((await fetch(`http://${forwarded}/health`)).status).toBe(200);
  expect(statSync(second.address).mode & 0o777).toBe(0o660);
  await second.rows(filtered({ kind: 'compare', column: 'city', op: '=', value: 'ASKED FOR' }));
  second.child.kill('SIGINT');
  expect(await second.exit).toEqual([0, null]);
  expect(second.log()).toContain('ASKED FOR');
  expect(existsSync(second.address)).toBe(false);
});

test('with --allow-missing the daemon becomes ready when its file appears', async () => {
  const model = join(files.folder, 'later');
  const daemon = await serve(['--allow-missing'], { ROWCAST_MODEL: model });
  expect((await daemon.call('/ready')).status).toBe(503);
  replace(model, readFileSync(files.shop));
  await eventually(async () => expect((await daemon.call('/ready')).status).toBe(200));
  expect(await daemon.rows(customers())).toBe(2000);
  daemon.child.kill();
});

test('what cannot be served is refused at the start, by name', async () => {
  const [damaged, tooNew] = [join(files.folder, 'damaged'), join(files.folder, 'too-new')];
  writeFileSync(damaged, readFileSync(files.shop).subarray(0, -1));
  writeFileSync(tooNew, readFileSync(files.shop, 'latin1').replace('"version":"1"', '"version":"9"'), 'latin1');
  for (const [args, code, message] of [
    [['--model', damaged], 1, `${damaged} is damaged`],
    [['--model', tooNew], 1, `${tooNew} is too new`],
    [['--model', files.shop, '--model', files.grown], 1, 'both models of database "shop"'],
    [['--model', files.shop, '--listen', files.kiosk], 1, 'not a socket'],
    [['--model', files.shop, '--workers', 'many'], 2, '--workers must be'],
  ] as const) {
    const run = await runCli(['serve', '--listen', '127.0.0.1:0', ...args]);
    expect(run).toMatchObject({ code, stderr: expect.stringContaining(message) });
  }
});
