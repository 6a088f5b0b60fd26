import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { describe, expect, test } from 'vitest';
import { EXTENSION_SOURCE } from '../../services/bridge/build.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useBridge } from './fixture.js';
import type { Behaviour } from './mock-daemon.js';
import { answering, httpReply, sending, startMockDaemon } from './mock-daemon.js';

const bridge = useBridge(SHOP_SQL);

const JOIN = "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'";
const GOOD = '{"subplans":[{"tables":3,"rows":4242}]}';
const hanging: Behaviour = () => undefined;
const withRows = (rows: string) =>
  sending(httpReply(`{"subplans":[{"tables":1,"rows":5},{"tables":3,"rows":${rows}}]}`));
const outcome = async (session = bridge.db) => (await session.explain(JOIN)).rowcast.Outcome;

test.each<[string, Behaviour, string]>([
  ['hangs', hanging, 'timeout'],
  ['stalls mid-reply', sending(httpReply(GOOD).slice(0, -9)), 'timeout'],
  ['dies mid-reply', sending(httpReply(GOOD).slice(0, -9), { close: true }), 'bad_reply'],
  ['dies before replying', (_, socket) => void socket.destroy(), 'unreachable'],
  ['sends cut JSON', sending(httpReply(GOOD.slice(0, -2))), 'bad_reply'],
  ['sends 3 MB', sending(httpReply(GOOD + ' '.repeat(3e6))), 'bad_reply'],
  ['never ends its reply', sending(`HTTP/1.1 200 OK\r\n\r\n${' '.repeat(3e6)}`), 'bad_reply'],
  ['sends two replies', sending(httpReply(GOOD).repeat(2)), 'bad_reply'],
  ['is not HTTP', sending('SSH-2.0-OpenSSH\r\n'), 'bad_reply'],
  ['switches protocols', sending('HTTP/1.1 101 Switching Protocols\r\n\r\n'), 'bad_reply'],
  ['never ends its interim responses', sending('HTTP/1.1 102 Processing\r\n\r\n'.repeat(1000)), 'bad_reply'],
  ['has no content', sending('HTTP/1.1 204 No Content\r\n\r\n'), 'bad_reply'],
  ['sends NaN', withRows('NaN'), 'bad_reply'],
  ['sends null', withRows('null'), 'bad_reply'],
  ['sends a negative count', withRows('-1'), 'bad_reply'],
  ['sends 1e999', withRows('1e999'), 'bad_reply'],
  ['names a table that was not sent', sending(httpReply(GOOD.replace('3', '7'))), 'bad_reply'],
  ['fails', sending(httpReply('{}', 500)), 'bad_reply'],
  ['sheds load', sending(httpReply('{}', 503)), 'overloaded'],
  ['limits the rate', sending(httpReply('{}', 429)), 'overloaded'],
  ['wants a token', sending(httpReply('{}', 401)), 'unauthorized'],
  ['refuses the request', sending(httpReply('{}', 413), { close: true }), 'refused'],
  ['declines', () => ({ subplans: [], declined: ['other_database'] }), 'declined'],
])("a daemon that %s leaves PostgreSQL's plan, and the next statement unharmed", async (_, behaviour, expected) => {
  bridge.daemon.behaviour = behaviour;
  if (expected === 'timeout') await bridge.db.rows('SET rowcast.timeout = 100');
  const { plan, rowcast } = await bridge.db.explain(JOIN);
  expect(rowcast).toMatchObject({ Used: false, Outcome: expected });
  expect(plan).toEqual((await bridge.db.natively(() => bridge.db.explain(JOIN))).plan);

  bridge.answer({ 'c o': 77 });
  await bridge.db.rows('RESET rowcast.timeout');
  expect((await bridge.db.explain(JOIN)).rows).toBe(77);
});

test.each<[string, Behaviour]>([
  [
    'chunks',
    sending(`HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n5\r\n{"sub\r\n22\r\n${GOOD.slice(5)}\r\n0\r\n\r\n`),
  ],
  [
    'interim responses',
    sending(`HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\ncontent-length: 5\r\n\r\n${httpReply(GOOD)}`),
  ],
  ['HTTP/1.0', sending(`HTTP/1.0 200 OK\r\n\r\n${GOOD}`, { close: true })],
  [
    'other keys',
    sending(httpReply('{ "by": {"a": [1, "\\""]},\n "subplans": [{"rows": 4.242e3, "sd": 1, "tables": 3.0}] }')),
  ],
  [
    'one byte at a time',
    async (_, socket) => {
      for (const byte of httpReply(GOOD))
        await new Promise((resolve) => socket.write(byte, () => setImmediate(resolve)));
      return undefined;
    },
  ],
])("another daemon's reply may use %s", async (_, behaviour) => {
  bridge.daemon.behaviour = behaviour;
  for (let i = 0; i < 2; i++) expect((await bridge.db.explain(JOIN)).rows).toBe(4242);
});

describe('the connection', () => {
  test('is kept, and silently made again when the daemon has closed it', async () => {
    bridge.answer({ 'c o': 77 });
    expect([await outcome(), await outcome(), bridge.daemon.connections]).toEqual(['answered', 'answered', 1]);
    bridge.daemon.dropConnections();
    expect([await outcome(), bridge.daemon.connections, bridge.db.notices]).toEqual(['answered', 2, []]);
  });

  test('may be a Unix socket, or have a host name', () =>
    inOpenFolder(async (folder) => {
      const local = await startMockDaemon(answering({ 'c o': 11 }), join(folder, 'socket'));
      await bridge.db.rows(`SET rowcast.daemon = '${local.address}'`);
      expect((await bridge.db.explain(JOIN).finally(local.stop)).rows).toBe(11);
      bridge.answer({ 'c o': 22 });
      await bridge.db.rows(`SET rowcast.daemon = 'localhost:${bridge.daemon.port}'`);
      expect((await bridge.db.explain(JOIN)).rows).toBe(22);
    }));

  test('never waits for the lookup of a host name', () =>
    inOpenFolder(async (folder) => {
      const [run, program, daemon] = [promisify(execFile), join(folder, 'lookup'), join(EXTENSION_SOURCE, 'daemon')];
      const sources = [join(import.meta.dirname, 'slow-lookup.c'), join(daemon, 'lookup.c')];
      await run('cc', ['-pthread', '-I', daemon, ...sources, '-o', program]);
      expect((await run(program)).stdout).toBe('pending, then 2 lookups, the last of second\n');
    }));

  test('does not hand a late reply to the next statement', async () => {
    let release = () => {};
    const released = new Promise<void>((resolve) => (release = resolve));
    bridge.daemon.behaviour = (query) => released.then(() => answering({ 'c o': 11 })(query));
    await bridge.db.rows('SET rowcast.timeout = 20');
    expect(await outcome()).toBe('timeout');
    await expect.poll(() => bridge.daemon.requests).toHaveLength(1);
    release();
    bridge.answer({ 'c o': 22 });
    await bridge.db.rows('RESET rowcast.timeout');
    expect((await bridge.db.explain(JOIN)).rows).toBe(22);
  });

  test('is given up on a cancel', async () => {
    const [pid, other] = [await bridge.db.value('SELECT pg_backend_pid()'), await bridge.open()];
    await bridge.db.rows("SET rowcast.timeout = '1h'");
    bridge.daemon.behaviour = () => other.rows(`SELECT pg_cancel_backend(${pid})`).then(() => undefined);
    await expect(outcome()).rejects.toThrow('canceling statement due to user request');
    bridge.answer({ 'c o': 22 });
    expect([await outcome(), bridge.daemon.connections]).toEqual(['answered', 2]);
  });
});

test("one timeout covers all of a statement's blocks", async () => {
  bridge.daemon.behaviour = hanging;
  await bridge.db.rows('SET rowcast.timeout = 50');
  const { rowcast } = await bridge.db.explain(Array(5).fill(`(${JOIN})`).join(' UNION ALL '));
  expect(rowcast).toMatchObject({ Outcome: 'timeout', Requests: 1 });
});

describe('after failures', () => {
  test('every session backs off, one warning is given, and Rowcast recovers unaided', async () => {
    const other = await bridge.open();
    await bridge.daemon.stop();
    expect(await outcome()).toBe('unreachable');
    await expect.poll(() => outcome(), { interval: 1 }).toBe('backing_off');
    await expect.poll(() => outcome().then(() => outcome(other)), { interval: 1 }).toBe('backing_off');
    bridge.daemon = await startMockDaemon(answering({ 'c o': 77 }), bridge.daemon.port);
    await expect.poll(() => outcome(), { timeout: 10_000 }).toBe('answered');
    expect([...bridge.db.notices, ...other.notices]).toMatchObject([
      { severity: 'WARNING', message: 'rowcast: the daemon is unreachable: Connection refused' },
    ]);
  });

  test("one session's tiny timeout does not turn Rowcast off for the others", async () => {
    const hasty = await bridge.open();
    bridge.daemon.behaviour = (query) => sleep(20).then(() => answering({ 'c o': 77 })(query));
    await hasty.rows('SET rowcast.timeout = 1');
    await expect.poll(() => outcome(hasty), { interval: 1 }).toBe('backing_off');
    expect(await outcome()).toBe('answered');
  });

  test('of single requests, there is no backing off', async () => {
    bridge.daemon.behaviour = sending(httpReply('{}', 400));
    for (let i = 0; i < 5; i++) expect(await outcome()).toBe('refused');
    expect(bridge.db.notices).toEqual([]);
  });
});
