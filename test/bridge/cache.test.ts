/** The backend's cache of replies, against the real daemon's direct path. */
import type { AddressInfo } from 'node:net';
import { expect, onTestFinished, test } from 'vitest';
import { appFor } from '../../services/daemon/http/app.js';
import { drain } from '../../services/daemon/http/listen.js';
import { Service } from '../../services/daemon/service.js';
import { DEFAULTS } from '../../services/daemon/settings.js';
import { useBridge } from './fixture.js';
import { httpReply, sending } from './mock-daemon.js';

const bridge = useBridge(`
  CREATE TABLE t AS SELECT i AS id, i % 7 AS k FROM generate_series(1, 1000) i;
  CREATE TABLE u AS SELECT i AS id FROM generate_series(900, 3000) i;
  CREATE INDEX ON u (id);
  ANALYZE`);

async function plan(k = 1) {
  const { rows, rowcast } = await bridge.db.explain(`SELECT * FROM t WHERE k = ${k}`);
  return { rows, requests: rowcast.Requests, outcome: rowcast.Outcome };
}

const reply = (rows: number) => `{"subplans":[{"tables":1,"rows":${rows}}]}`;
const cacheable = (body: string, seconds = 600) =>
  sending(`HTTP/1.1 200 OK\r\nrowcast-cache: ${seconds}\r\ncontent-length: ${body.length}\r\n\r\n${body}`);

async function startDaemon(cacheMb = 1) {
  const service = new Service({ ...DEFAULTS, cacheMb });
  const swap = (rows: number) => {
    service.dispatcher.serve([]);
    service.dispatcher.dispatch = () => ({ status: 200, body: reply(rows) });
  };
  swap(11);
  const app = appFor(service, true);
  onTestFinished(() => drain(app));
  await app.listen({ host: '127.0.0.1', port: 0 });
  await bridge.db.rows(`SET rowcast.daemon = '127.0.0.1:${(app.server.address() as AddressInfo).port}'`);
  return { app, swap };
}

test('a repeated statement is not sent again, until the model is swapped or the daemon stops', async () => {
  const { app, swap } = await startDaemon();
  expect([await plan(), await plan(), await plan(2)]).toMatchObject([
    { rows: 11, requests: 1 },
    { rows: 11, requests: 0, outcome: 'answered' },
    { requests: 1 },
  ]);
  swap(22);
  await expect.poll(plan).toMatchObject({ rows: 22 });
  expect([await plan(), await plan(2), bridge.db.notices]).toMatchObject([{ requests: 0 }, { rows: 22 }, []]);
  await drain(app);
  await expect.poll(plan).toMatchObject({ outcome: 'unreachable' });
});

test('a repeated join has the same costs, without reading the ends of its indexes again', async () => {
  bridge.daemon.behaviour = cacheable(reply(11));
  await bridge.db.rows('BEGIN; SET enable_hashjoin = off; SET enable_nestloop = off');
  const planJoin = async () => {
    const { plan } = await bridge.db.explain('SELECT * FROM t JOIN u USING (id) JOIN u v USING (id) WHERE k = 1');
    return { plan, reads: await bridge.db.value("SELECT pg_stat_get_xact_numscans('u_id_idx'::regclass)::int") };
  };
  const first = await planJoin();
  expect(first.reads).toBeGreaterThan(0);
  expect(await planJoin()).toEqual(first);
});

test('nothing is cached unless the daemon allows it', async () => {
  bridge.answer(() => 11);
  expect([await plan(), await plan()]).toMatchObject([{ requests: 1 }, { requests: 1 }]);
  await startDaemon(0);
  expect([await plan(), await plan()]).toMatchObject([{ requests: 1 }, { requests: 1 }]);
});

test.each(['INSERT INTO t SELECT * FROM t', 'ANALYZE t', 'TRUNCATE t'])(
  'the daemon is asked again after %s',
  async (change) => {
    bridge.daemon.behaviour = cacheable(reply(11));
    await bridge.db.rows('BEGIN');
    expect([await plan(), await plan()]).toMatchObject([{ requests: 1 }, { requests: 0 }]);
    await bridge.db.rows(change);
    expect(await plan()).toMatchObject({ requests: 1 });
  },
);

test('a reply expires, and a response that withholds the permission ends it for all', async () => {
  bridge.daemon.behaviour = cacheable(reply(11), 1);
  await plan();
  bridge.daemon.behaviour = cacheable(reply(22));
  await expect.poll(plan, { timeout: 10_000 }).toMatchObject({ rows: 22 });
  bridge.daemon.behaviour = sending(httpReply(reply(33)));
  expect([await plan(), await plan(2), await plan()]).toMatchObject([{ rows: 22 }, { rows: 33 }, { rows: 33 }]);
});

test('the cache is bounded', async () => {
  bridge.daemon.behaviour = cacheable(reply(11).padEnd(100_000));
  for (let k = 0; k < 15; k++) await plan(k);
  expect([await plan(14), await plan(0)]).toMatchObject([{ requests: 0 }, { requests: 1 }]);
});
