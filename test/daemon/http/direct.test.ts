/** The direct path against its plain twin: the same bytes, sent to Fastify alone, get the same replies. */
import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { buildApp } from '../../../services/daemon/http/app.js';
import { drain } from '../../../services/daemon/http/listen.js';
import type { Query } from '../../../services/query/query.js';
import { customers } from '../shop-models.js';

async function start(direct: boolean) {
  const estimate = async ({ tables }: Query) => {
    await sleep(tables.length === 2 ? 5 : 0);
    return { subplans: [{ tables: 1, rows: tables[0].alias.length + tables.length }] };
  };
  const app = buildApp({ source: { estimate }, token: 'sesame', maxBodyBytes: 4096, direct });
  const server = { app, port: 0, throughFastify: 0 };
  app.addHook('onRequest', async () => void server.throughFastify++);
  await app.listen({ host: '127.0.0.1', port: 0 });
  server.port = (app.server.address() as AddressInfo).port;
  return server;
}

let direct: Awaited<ReturnType<typeof start>>;
let plain: typeof direct;
beforeAll(async () => {
  [direct, plain] = await Promise.all([start(true), start(false)]);
});
afterAll(() => Promise.all([drain(direct.app), drain(plain.app)]));

const TOKEN = 'authorization: Bearer sesame\r\n';
const ONE = JSON.stringify(customers(1)).replace('c0', 'é😀');
const post = (body: string, headers = TOKEN) =>
  `POST /v1/estimate HTTP/1.1\r\nhost: x\r\ncontent-type: application/json\r\n${headers}content-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`;

const GUARD = post(JSON.stringify({ database: { name: 'a', system: '1', oid: 1 }, runs: [] })).replace(
  'estimate',
  'guard',
);

/** Sends the pieces one by one, and gives each reply's status and body once `count` have come or the server closes. */
async function exchange(port: number, pieces: (string | Buffer)[], count: number) {
  const socket = connect({ host: '127.0.0.1', port, noDelay: true }).on('error', () => {});
  let text = '';
  const replies = () =>
    [...text.matchAll(/HTTP\/1\.1 (\d+).*?\r\n\r\n(\{.*?\})(?=HTTP|$)/gs)].map(
      ([, status, body]) => `${status} ${body}`,
    );
  const done = new Promise((resolve) => {
    socket.on('close', resolve).on('data', (chunk) => {
      text += chunk;
      if (replies().length === count) resolve(undefined);
    });
  });
  for (const piece of pieces) await sleep(2, socket.write(piece));
  await done;
  socket.destroy();
  return replies();
}

test("the extension's form of request never reaches Fastify, even with its body in pieces", async () => {
  const bytes = Buffer.from(post(ONE));
  const cut = bytes.indexOf('😀') + 1;
  expect(await exchange(direct.port, [bytes.subarray(0, cut), bytes.subarray(cut)], 1)).toEqual([
    '200 {"subplans":[{"tables":1,"rows":4}]}',
  ]);
  expect(direct.throughFastify).toBe(0);
});

test.each([
  ['no token', post(ONE, ''), 401],
  ['a wrong token', post(ONE, TOKEN.replace('sesame', 'sesamo')), 401],
  ['the token in the body', post(`\r\n${TOKEN}`, ''), 401],
  ['a large body', post(ONE.padEnd(5000)), 413],
  ['two hosts', post(ONE, `${TOKEN}Host: y\r\n`), 400],
  ['a wrong token before the right one', post(ONE, `authorization: Basic x\r\n${TOKEN}`), 401],
  ['a guard request from a web page', post('{}', `${TOKEN}origin: http://x\r\n`).replace('estimate', 'guard'), 400],
  ['two lengths', post(ONE, `${TOKEN}content-length: 3\r\n`), 400],
  ['a length and chunks', post(ONE, `${TOKEN}transfer-encoding: chunked\r\n`), 400],
])('%s is left to Fastify, which refuses it', async (_name, request, status) => {
  const [reply] = await exchange(direct.port, [post(ONE), request], 2).then((all) => all.slice(-1));
  expect(reply).toMatch(new RegExp(`^${status} `));
});

test('a request without a Host is refused, and a reply has a Date', async () => {
  const send = async (request: string) =>
    String(Buffer.concat(await connect(direct.port, '127.0.0.1').end(request).toArray()));
  expect(await send(post(ONE).replace('host: x\r\n', ''))).toMatch(/^HTTP\/1.1 400 /);
  const date = /^date: (.* GMT)\r$/m.exec(await send(post(ONE)))?.[1];
  expect(Math.abs(Date.parse(date ?? '') - Date.now())).toBeLessThan(60_000);
});

test("the guard's requests take the direct path too", async () => {
  const before = direct.throughFastify;
  expect(await exchange(direct.port, [GUARD], 1)).toEqual([expect.stringMatching(/^200 /)]);
  expect(direct.throughFastify).toBe(before);
});

test('any series of requests, cut anywhere, gets the same replies in the same order', () => {
  const request = fc.constantFrom(
    post(ONE),
    post(JSON.stringify(customers(2))),
    post('{'),
    post('{}').replace('estimate', 'guard'),
    post(ONE, ''),
    post(ONE, `${TOKEN}accept: */*\r\n`),
    'GET /ready HTTP/1.1\r\nhost: x\r\n\r\n',
  );
  const cuts = fc.array(fc.nat(400), { maxLength: 2 });
  const check = async (requests: [string, number[], boolean][]) => {
    const pieces = [Buffer.alloc(0)];
    for (const [text, at, isPipelined] of requests) {
      const edges = [0, ...at.toSorted((a, b) => a - b), undefined];
      const parts = edges.slice(1).map((end, i) => Buffer.from(text).subarray(edges[i], end));
      if (isPipelined) parts[0] = Buffer.concat([pieces.pop() as Buffer, parts[0]]);
      pieces.push(...parts);
    }
    const [got, wanted] = await Promise.all([direct, plain].map(({ port }) => exchange(port, pieces, requests.length)));
    expect(got).toHaveLength(requests.length);
    expect(got).toEqual(wanted);
  };
  const series = fc.array(fc.tuple(request, cuts, fc.boolean()), { minLength: 1, maxLength: 4 });
  return fc.assert(fc.asyncProperty(series, check), { numRuns: 80 });
});

test('a client that has closed its side still gets its reply', async () => {
  const socket = connect(direct.port, '127.0.0.1').end(post(JSON.stringify(customers(2))));
  expect(String(Buffer.concat(await socket.toArray()))).toContain('"rows":4');
});

test('closing ends idle connections, and answers a request under way first', async () => {
  const { app, port } = await start(true);
  const [idle, busy] = [connect(port, '127.0.0.1'), connect(port, '127.0.0.1')];
  const request = post(JSON.stringify(customers(2)));
  busy.write(request.slice(0, -5));
  idle.write(request);
  await once(idle, 'data');
  const closing = drain(app);
  await once(idle, 'close');
  busy.write(request.slice(-5));
  expect(String(Buffer.concat(await busy.toArray()))).toContain('"rows":4');
  await closing;
});
