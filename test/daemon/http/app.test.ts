import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Ajv } from 'ajv';
import fc from 'fast-check';
import type { FastifyInstance } from 'fastify';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { parse as parseYaml } from 'yaml';
import { sampleQuery } from '../../../services/daemon/answering/warm-up.js';
import { buildApp } from '../../../services/daemon/http/app.js';
import * as schemas from '../../../services/daemon/http/schemas.js';
import type { Model } from '../../../services/models/model.js';
import { loadModel } from '../../../services/models/model.js';
import { loadParser, sqlToQuery } from '../../../services/query/sql/parse.js';
import { packagePath } from '../../../services/support/package-files.js';
import { customers, filtered, useShopModels } from '../shop-models.js';

const JOIN = "SELECT * FROM customers c JOIN orders o ON o.customer_id = c.id WHERE c.tier = 'gold'";

const files = useShopModels();
let shop: Model;
let kiosk: Model;
let app: FastifyInstance;

beforeAll(async () => {
  [shop, kiosk] = await Promise.all([loadModel(files.shop), loadModel(files.kiosk), loadParser()]);
  app = buildApp({ models: [shop] });
});

async function post(body: unknown, { to = app, url = '/v1/estimate', headers = {} } = {}) {
  const payload = typeof body === 'string' ? body : JSON.stringify(body);
  const reply = await to.inject({
    method: 'POST',
    url,
    payload,
    headers: { 'content-type': 'application/json', ...headers },
  });
  return { status: reply.statusCode, ...reply.json() };
}

const metricsOf = async (from: FastifyInstance) => (await from.inject('/metrics')).body;

describe('estimates', () => {
  test("a query gets the model's counts, and so does its SQL", async () => {
    const query = sqlToQuery(JOIN, shop.schema);
    const { subplans } = shop.estimate(query);
    expect(subplans.map(({ tables }) => tables)).toEqual([1, 2, 3]);
    expect(await post(query)).toEqual({ status: 200, subplans });
    expect(await post({ sql: JOIN })).toEqual({ status: 200, subplans, aliases: ['c', 'o'], rows: subplans[2].rows });
  });

  test('hints stand before the statement', async () => {
    const hint = `/*+ Rows(c o #${(await post({ sql: JOIN })).rows}) */`;
    expect(await post({ sql: JOIN }, { url: '/v1/hints' })).toEqual({ status: 200, hint, sql: `${hint}\n${JOIN}` });
  });

  test('every sort of query that SQL or the warm-up makes is a valid request', async () => {
    const sql = `SELECT FROM customers c LEFT JOIN reviews r ON r.customer_id = c.id AND r.stars > c.age
      WHERE (city ILIKE 'x%' OR age IN (1, 2) OR age IS NOT NULL AND age < c.id) AND lower(tier) = 'a' AND 1 = 2
        AND EXISTS (SELECT FROM orders WHERE customer_id = c.id)`;
    const queries = [
      sqlToQuery(sql, shop.schema),
      ...Array.from({ length: 60 }, (_, n) => sampleQuery(shop.schema, n)),
    ];
    for (const query of queries) expect(await post(query)).toEqual({ status: 200, ...shop.estimate(query) });
  });

  test('any content type is read as JSON', async () => {
    const headers = { 'content-type': 'application/x-www-form-urlencoded' };
    expect((await post(customers(), { headers })).subplans).toEqual([{ tables: 1, rows: 2000 }]);
  });

  test('the database chooses the model', async () => {
    const to = buildApp({ models: [shop, kiosk] });
    expect((await post(customers(1, 'shop'), { to })).subplans[0].rows).toBe(2000);
    expect((await post(customers(1, 'kiosk'), { to })).subplans[0].rows).toBe(7);
    expect((await post({ sql: 'TABLE customers', database: 'kiosk' }, { to })).rows).toBe(7);
    for (const database of [{ name: 'other' }, { name: 'shop', system: '1' }]) {
      expect(await post({ ...customers(), database }, { to })).toEqual({
        status: 200,
        subplans: [],
        declined: ['other_database'],
      });
    }
    for (const body of [{ sql: 'TABLE customers' }, { ...customers(), database: undefined }]) {
      expect(await post(body, { to })).toMatchObject({ status: 400, message: expect.stringContaining('shop, kiosk') });
    }
  });

  test('any source of counts can stand in for a model, and its failure is kept from the client', async () => {
    const estimate = vi
      .fn()
      .mockResolvedValueOnce({ subplans: [{ tables: 1, rows: 5 }] })
      .mockRejectedValue(new Error('secret'));
    const to = buildApp({ source: { estimate } });
    expect(await post(customers(), { to })).toEqual({ status: 200, subplans: [{ tables: 1, rows: 5 }] });
    expect(estimate).toHaveBeenCalledWith(customers());
    expect(await post(customers(), { to })).toEqual({
      status: 500,
      error: 'internal',
      message: expect.not.stringContaining('secret'),
    });
  });

  test('a repeated request is answered from the cache, until newer ones push it out', async () => {
    const to = buildApp({ models: [shop], cacheMb: 1 });
    const estimate = vi.spyOn(shop, 'estimate');
    expect(await post(customers(), { to })).toEqual(await post(customers(), { to }));
    expect(estimate).toHaveBeenCalledTimes(1);
    for (let i = 0; i < 120; i++) await post(filtered({ kind: 'opaque' }, { alias: `${i}`.padEnd(10_000) }), { to });
    await post(customers(), { to });
    expect(estimate).toHaveBeenCalledTimes(122);
    estimate.mockRestore();
  });
});

describe('refusals', () => {
  const nested = (depth: number) =>
    JSON.stringify(filtered({ kind: 'opaque' })).replace(
      '{"kind":"opaque"}',
      (leaf) => '{"kind":"not","arg":'.repeat(depth) + leaf + '}'.repeat(depth),
    );
  const column = { table: 0, column: 'id' };

  test.each([
    ['no JSON', 'SELECT 1', 400, 'not JSON'],
    ['null', 'null', 400, 'must be object'],
    ['no tables', { tables: [], joins: [] }, 400, 'body/tables'],
    ['an unknown field', { ...customers(), specialjoins: [] }, 400, 'specialjoins'],
    [
      'a number as a constant',
      filtered({ kind: 'compare', column: 'id', op: '=', value: 1 }),
      400,
      'value must be string',
    ],
    ['a join to nowhere', { ...customers(), joins: [{ left: column, right: { ...column, table: 1 } }] }, 400, 'A join'],
    ['a set beyond the tables', { ...customers(), conditions: [{ tables: 2 }] }, 400, 'A condition'],
    [
      'sides that overlap',
      { ...customers(2), specialJoins: [{ kind: 'left', left: 3, right: 2 }] },
      400,
      'special join',
    ],
    ['deep nesting', nested(33), 400, 'at most 32 deep'],
    ['nesting past the stack', nested(45_000), 400, 'at most 32 deep'],
    ['31 tables', customers(31), 413, 'the limit is 30'],
    ['a large body', { sql: ' '.repeat(2 ** 20) }, 413, '1048576 bytes'],
    ['a typo', { sql: 'SELECT FROM custoners' }, 422, 'Did you mean "customers"?'],
  ])('%s', async (_name, body, status, message) => {
    expect(await post(body)).toMatchObject({ status, message: expect.stringContaining(message) });
  });

  test('30 tables get the smaller sub-plans only', async () => {
    const { subplans, declined } = await post(customers(30));
    expect(declined).toEqual(['too_many_subplans']);
    expect(subplans.length).toBeLessThanOrEqual(2048);
  });

  test('no valid request makes the daemon fail or give a count that is not a positive number', () => {
    const name = fc.constantFrom('id', 'customer_id', 'tier', 'joined', 'nothing', '__proto__');
    const value = fc.constantFrom('1', '-1e999', 'NaN', 'gold', '', '2020-01-01', '%');
    const set = fc.integer({ min: 0, max: 7 });
    const on = fc.option(fc.nat(1), { nil: undefined });
    const predicate = fc.oneof(
      fc.record({ kind: fc.constant('compare'), column: name, op: fc.constantFrom('=', '<'), value }),
      fc.record({ kind: fc.constant('in'), column: name, values: fc.array(fc.option(value)) }),
      fc.record({ kind: fc.constant('like'), column: name, pattern: value, ignoreCase: fc.boolean() }),
      fc.record({ kind: fc.constantFrom('and', 'or'), args: fc.constant([]) }),
    );
    const table = fc.record({
      alias: name,
      schema: fc.constant('public'),
      name: fc.constantFrom('customers', 'orders', 'nothing'),
      tuples: fc.constantFrom(undefined, 0, 1e300),
      filters: fc.array(fc.record({ predicate }), { maxLength: 3 }),
    });
    const side = fc.record({ table: fc.nat(2), column: name });
    const sides = fc.constantFrom(
      { left: 1, right: 2 },
      { left: 2, right: 5 },
      { left: 6, right: 1 },
      { left: 1, right: 4 },
    );
    const special = fc
      .tuple(fc.constantFrom('left', 'full', 'semi', 'anti'), sides)
      .map(([kind, sets]) => ({ kind, ...sets }));
    const query = fc.record({
      tables: fc.array(table, { minLength: 3, maxLength: 3 }),
      joins: fc.array(fc.record({ left: side, right: side, on }), { maxLength: 4 }),
      conditions: fc.array(fc.record({ tables: set, on }), { maxLength: 2 }),
      specialJoins: fc.array(special, { minLength: 2, maxLength: 3 }),
    });
    const check = async (body: unknown) => {
      const { status, subplans } = await post(body);
      expect(status).toBe(200);
      for (const { rows } of subplans) expect(rows).toBeGreaterThanOrEqual(1);
    };
    return fc.assert(fc.asyncProperty(query, check), { numRuns: 400 });
  });

  test('without a model the daemon is alive and not ready', async () => {
    const to = buildApp({ models: [] });
    expect((await to.inject('/health')).statusCode).toBe(200);
    expect((await to.inject('/ready')).statusCode).toBe(503);
    expect((await app.inject('/ready')).statusCode).toBe(200);
    expect(await post(customers(), { to })).toMatchObject({ status: 503, error: 'no_model' });
  });

  test('a token guards all that tells of the data', async () => {
    const to = buildApp({ models: [shop], token: 'sesame' });
    const statuses = async (headers: Record<string, string>) => [
      (await post(customers(), { to, headers })).status,
      (await post({ sql: JOIN }, { to, headers, url: '/v1/hints' })).status,
      (await to.inject({ url: '/v1/models', headers })).statusCode,
      (await to.inject({ url: '/metrics', headers })).statusCode,
    ];
    expect(await statuses({ authorization: 'Bearer sesame' })).toEqual([200, 200, 200, 200]);
    expect(await statuses({ authorization: 'Bearer sesam' })).toEqual([401, 401, 401, 401]);
    expect(await statuses({})).toEqual([401, 401, 401, 401]);
    for (const url of ['/health', '/ready', '/docs']) expect((await to.inject(url)).statusCode).toBe(200);
  });
});

describe('the OpenAPI document', () => {
  test('lists the routes, and its references resolve', async () => {
    const document = (await app.inject('/docs')).json();
    expect(Object.keys(document.paths).sort()).toEqual([
      '/health',
      '/metrics',
      '/ready',
      '/v1/estimate',
      '/v1/guard',
      '/v1/hints',
      '/v1/incidents',
      '/v1/joins',
      '/v1/models',
      '/v1/observations',
      '/v1/statements',
      '/v1/summary',
      '/v1/sync',
      '/v1/trials',
      '/v1/verdicts',
    ]);
    expect(new Set(JSON.stringify(document).match(/"\$ref":"[^"]*"/g))).toEqual(
      new Set(['"$ref":"#/components/schemas/Predicate"']),
    );
    expect(document.components.schemas.Predicate.oneOf).toHaveLength(9);
  });

  test('has valid schemas, which the replies follow', async () => {
    const ajv = new Ajv({ discriminator: true, schemas: [schemas.PREDICATE] });
    const body = ({ status: _, ...rest }: Record<string, unknown>) => rest;
    for (const [schema, value] of [
      [schemas.QUERY, customers(2)],
      [schemas.ESTIMATES, body(await post({ sql: JOIN }))],
      [schemas.HINTS, body(await post({ sql: JOIN }, { url: '/v1/hints' }))],
      [schemas.MODELS, (await app.inject('/v1/models')).json()],
      [schemas.FAILURE, (await app.inject('/nowhere')).json()],
    ]) {
      expect(ajv.validate(schema, value), ajv.errorsText()).toBe(true);
    }
  });
});

describe('metrics', () => {
  let metrics: string;

  beforeAll(async () => {
    const to = buildApp({ models: [shop] });
    const grown = filtered({ kind: 'null', column: 'age' }, { tuples: 5000 });
    for (const body of [
      grown,
      grown,
      customers(2),
      filtered({ kind: 'opaque' }, { name: 'stranger', tuples: 1 }),
      '{',
    ]) {
      await post(body, { to });
    }
    metrics = await metricsOf(to);
  });

  test.each([
    'rowcast_requests_total{result="ok"} 4',
    'rowcast_requests_total{result="invalid_request"} 1',
    'rowcast_request_duration_seconds_count 5',
    'rowcast_subplans_total 5',
    'rowcast_cache_hits_total 1',
    'rowcast_declines_total{reason="unknown_table"} 1',
    'schema="public",table="customers"} 2.5',
    'schema="public",table="customers"} 0.6',
    'table="customers",reason="uncounted_writes"} 1',
  ])('hold %s', (line) => {
    expect(metrics).toContain(`${line}\n`);
  });

  test('take no label from a request', () => {
    expect(metrics).not.toContain('stranger');
  });

  const read = (...path: string[]) => readFileSync(packagePath(...path), 'utf8');
  const dashboard: string[] = JSON.parse(read('docker', 'grafana', 'dashboard.json')).panels.flatMap(
    (panel: { targets: { expr: string }[] }) => panel.targets.map(({ expr }) => expr),
  );

  test('have every name and label value that the dashboard, the alerts and the manual use', () => {
    const alerts = parseYaml(read('docker', 'prometheus', 'alerts.yml')).groups[0].rules.map(
      ({ expr }: { expr: string }) => expr,
    );
    const used = [...dashboard, ...alerts].join('\n');
    const names = used.match(/\b(?:rowcast|process)_\w+/g) ?? [];
    expect(names.length).toBeGreaterThan(20);
    // A flip has a series only while it is recent.
    const isRare = (name: string) => name === 'rowcast_recent_flip_calls';
    for (const name of names) expect(metrics).toMatch(new RegExp(`^${isRare(name) ? '# TYPE ' : ''}${name}[ {]`, 'm'));
    for (const [, label, values] of used.matchAll(/(result|reason)=~?"(.*?)"/g)) {
      for (const value of values.split('|')) expect(metrics).toContain(`${label}="${value}"`);
    }
    const manual = ['daemon', 'status', 'learning'].map((page) => read('docs', 'operating', `${page}.md`)).join();
    for (const [, name] of metrics.matchAll(/^# TYPE rowcast_(\w+)/gm)) expect(manual, name).toContain(name);
  });

  test.skipIf(spawnSync('promtool', ['--version']).error)('pass promtool, with the alerts and the dashboard', () => {
    const rules = dashboard.map((expr) => ({ record: 'panel', expr: expr.replaceAll('$__rate_interval', '1m') }));
    const panels = join(files.folder, 'panels.yml');
    writeFileSync(panels, JSON.stringify({ groups: [{ name: 'dashboard', rules }] }));
    for (const args of [
      ['check', 'metrics'],
      ['check', 'rules', panels, packagePath('docker', 'prometheus', 'alerts.yml')],
      ['check', 'config', '--syntax-only', packagePath('docker', 'prometheus', 'prometheus.yml')],
      ['test', 'rules', packagePath('test', 'daemon', 'alerts.test.yml')],
    ]) {
      const { status, stdout, stderr } = spawnSync('promtool', args, { input: metrics, encoding: 'utf8' });
      expect(status, stdout + stderr).toBe(0);
    }
  });
});
