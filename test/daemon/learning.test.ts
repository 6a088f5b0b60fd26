import { once } from 'node:events';
import { existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { afterAll, beforeAll, describe, expect, test, vi } from 'vitest';
import { readSettings } from '../../services/daemon/config.js';
import { AccuracyHistory } from '../../services/daemon/learning/accuracy.js';
import { ErrorTrend } from '../../services/daemon/learning/error-trend.js';
import { Learner } from '../../services/daemon/learning/learner.js';
import { WorkloadSample } from '../../services/daemon/learning/sample.js';
import { findShift } from '../../services/daemon/learning/shift.js';
import { accuracySection } from '../../services/daemon/page/accuracy.js';
import { html } from '../../services/daemon/page/html.js';
import type { Model } from '../../services/models/model.js';
import { loadModel } from '../../services/models/model.js';
import { readModelFile } from '../../services/models/model-file.js';
import { formatStatus } from '../../services/operations/status/print.js';
import { readStatus } from '../../services/operations/status/status.js';
import { toBlock } from '../../services/query/to-block.js';
import { qError } from '../../services/support/figures.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import { refreshModel } from '../../services/trainer/refresh.js';
import { STATISTICS_SQL } from '../bridge/fixture.js';
import { spawnCli } from '../fixtures/cli.js';
import { SHOP_SQL } from '../fixtures/shop.js';
import { useDatabases } from '../fixtures/trained.js';

const makeDatabase = useDatabases({ extension: true, settings: { autovacuum: false } });
/** Without the samples' prior, a network knows only what its queries taught it. */
const SMALL = { kind: 'mscn', generate: 30, settings: { width: 64, maxSteps: 600, prior: false, threads: 1 } };
const JOIN = 'orders o JOIN customers c ON c.id = o.customer_id';
const between = (low: number, width: number) =>
  `${JOIN} WHERE c.id >= ${low} AND c.id <= ${low + width} AND o.quantity > 3`;

let shop: Awaited<ReturnType<typeof makeDatabase>>;
let small: Awaited<ReturnType<typeof shop.train>>;

beforeAll(async () => {
  shop = await makeDatabase(SHOP_SQL + STATISTICS_SQL);
  small = await shop.train({ ...SMALL, excludeColumns: ['customers.city'] });
});

function copyOfModel() {
  const file = shop.path('copy.rowcast');
  writeFileSync(file, readFileSync(small.file));
  return file;
}

test('--kind is refused with its reason where it cannot serve', async () => {
  const read = (flags: object) => readSettings({ db: ['a', 'b'], ...flags }, {});
  await expect(read({ kind: ['seconcdf-lwnn'] })).rejects.toThrow(/single-table model.*seconcdf-mscn/);
  await expect(read({ kind: ['nonsense'] })).rejects.toThrow('There is no kind "nonsense"');
  await expect(read({ kind: ['mscn', 'mscn', 'mscn'] })).rejects.toThrow('one for each --db');
  await expect(read({ db: undefined, model: ['m'], kind: ['mscn'] })).rejects.toThrow('--kind needs a database');
  expect((await read({ kind: ['mscn'] })).kind).toEqual(['mscn', 'mscn']);
});

test('accuracy keeps every error of a month in a few periods, and recent ones apart', () => {
  const history = new AccuracyHistory();
  const [minutes, now] = [30 * 1440, 30 * 1440 * 60_000];
  for (let minute = 0; minute < minutes; minute += 5) {
    history.add('joins', { rowcast: minute < minutes - 60 ? 8 : 2, postgres: minute % 50 ? 4 : 64 }, minute * 60_000);
  }
  const all = history.read(undefined, now);
  expect(all?.periods.length).toBeLessThanOrEqual(12);
  expect(all?.total.joins).toEqual({ count: minutes / 5, rowcast: { p50: 8, p95: 8 }, postgres: { p50: 4, p95: 64 } });
  expect(history.read(3_000_000, now)?.total).toMatchObject({ joins: { rowcast: { p95: 2 } }, scans: null });
  expect(history.read(1000, 2 * now)).toBeNull();
  const { text } = html`${accuracySection([{ name: '<shop>', accuracy: all }])}`;
  expect(text).toContain('<polyline');
  expect(text).not.toMatch(/<shop>|NaN/);
});

test('a full sample keeps the latest queries, and others by their time at stake', () => {
  const sample = new WorkloadSample(100, [], 1);
  for (let i = 0; i < 1000; i++) sample.add(small.model.schema, small.query(between(i, 5)), i % 20 ? 1 : 1000, [], 0);
  const numbers = sample.list().map(({ number }) => number - 1);
  expect(numbers.length).toBeLessThanOrEqual(100);
  expect(numbers.filter((i) => i >= 975)).toHaveLength(25);
  expect(numbers.filter((i) => i % 20 === 0).length).toBeGreaterThan(45);
});

test('finds a move of the centre, of the width and of the joins, and none in a steady workload', () => {
  const { schema } = small.model;
  const random = new Random(1);
  const draw = (from: () => string) => Array.from({ length: 100 }, () => toBlock(schema, small.query(from())));
  const steady = () => between(random.below(500), 900);
  const before = draw(steady);
  for (let i = 0; i < 10; i++) expect(findShift(schema, before, draw(steady))).toBeUndefined();
  const shiftTo = (from: () => string) => findShift(schema, before, draw(from));
  expect(shiftTo(() => between(600 + random.below(500), 900))).toBe('the lower bounds of customers.id have moved');
  expect(shiftTo(() => between(random.below(500), 50))).toBe('the upper bounds of customers.id have moved');
  expect(shiftTo(() => steady().replace(' WHERE', ' JOIN products p ON p.id = product_id WHERE'))).toMatch(
    /joins on .* more common/,
  );
});

test('tells a rise of the live error from its noise', () => {
  const [trend, random] = [new ErrorTrend(), new Random(1)];
  for (let i = 0; i < 2000; i++) {
    trend.add(Math.exp(Math.abs(random.normal())));
    expect(trend.hasRisen).toBe(false);
  }
  for (let i = 0; i < 100; i++) trend.add(2 * Math.exp(Math.abs(random.normal())));
  expect(trend.hasRisen).toBe(true);
});

test('the sample holds nothing that the model leaves out, outlasts a restart, and goes when it is not wanted', async () => {
  const [file, full] = [copyOfModel(), await shop.train()];
  const path = `${file}.sample`;
  let model = { ...small.model, schema: full.model.schema } as Model;
  const learner = new Learner(file, () => model, 100);
  learner.add(full.query("customers WHERE city = 'city 7' AND country = 'country 1'"), 5);
  await learner.save();
  expect(readFileSync(path, 'utf8')).toContain('city 7');
  expect(statSync(path).mode & 0o777).toBe(0o600);

  model = small.model;
  learner.add(full.query("customers WHERE city = 'city 8' AND age = 31"), 5);
  await learner.save();
  expect(readFileSync(path, 'utf8')).toMatch(/country 1.*"31"/);
  expect(readFileSync(path, 'utf8')).not.toContain('city');
  expect(new Learner(file, () => model, 100).size).toBe(2);

  const saved = readFileSync(path);
  expect([new Learner(file, () => model, 0).size, existsSync(path)]).toEqual([0, false]);
  writeFileSync(path, saved.subarray(0, 90));
  expect(new Learner(file, () => model, 100).size).toBe(0);
  model = full.model;
  learner.add(full.query('customers WHERE age = 32'), 5);
  expect([learner.size, existsSync(path)]).toEqual([0, false]);
});

test('after a training, only a shift or a risen error calls for another', () => {
  const [learner, random] = [new Learner(copyOfModel(), () => small.model, 200), new Random(1)];
  const ask = (times: number, start: number) => {
    for (let i = 0; i < times; i++)
      learner.add(small.query(between(start + random.below(500), 900 + random.below(99))), 1);
  };
  const train = (candidate: number) => {
    const contest = { subplans: 9, present: 2, candidate, isWon: true };
    learner.trained(learner.workload(true) as never, small.checksum, contest, 0);
  };
  ask(10, 0);
  expect(learner.reasonToTrain()).toBeUndefined();
  ask(200, 0);
  expect(learner.reasonToTrain()).toMatch('queries are new');
  train(2);
  ask(60, 0);
  expect(learner.reasonToTrain()).toBeUndefined();
  for (let i = 0; i < 200; i++) learner.addError(i < 100 ? 1.1 : 3);
  expect(learner.reasonToTrain()).toBe('the live error has risen');
  train(2);
  ask(60, 800);
  // The last two trainings gained nothing.
  expect(learner.reasonToTrain(100_000)).toBeUndefined();
  expect(learner.reasonToTrain(130_000)).toMatch('have moved');
});

test('a model that is worse on the held-out queries does not take over', async () => {
  const file = copyOfModel();
  const asked = Array.from({ length: 60 }, (_, i) => small.query(between(i, 30)));
  const misleading = { at: Date.now(), subplans: [{ tables: 3, rows: 1e12 }] };
  const recent = asked.slice(10).map((query) => ({ query, seen: misleading }));
  // These were seen to have just the rows that the present model says, so no other can do better.
  const heldOut = asked
    .slice(0, 10)
    .map((query) => ({ query, seen: { at: Date.now(), subplans: small.model.estimate(query).subplans } }));
  const result = await refreshModel({ db: shop.url, file, load: 1, live: { upTo: 60, heldOut, recent, others: [] } });
  expect(result).toMatchObject({ outcome: 'unchanged', contest: { isWon: false } });
  expect((await readModelFile(file)).checksum).toBe(small.checksum);
});

test('a change of kind keeps the exclusions', async () => {
  const file = copyOfModel();
  expect(await refreshModel({ db: shop.url, file, load: 1, kind: 'synopsis' })).toMatchObject({ outcome: 'trained' });
  const { kind, schema } = await loadModel(file);
  expect([kind, JSON.stringify(schema).includes('"city"')]).toEqual(['synopsis', false]);
});

describe('serve --db --kind', () => {
  const eventually = (check: () => unknown) => vi.waitFor(check, { timeout: 100_000, interval: 200 });
  let [log, address, file] = ['', '', ''];
  let daemon: ReturnType<typeof spawnCli>;
  const get = async (path: string) => (await fetch(`http://${address}${path}`)).text();

  beforeAll(async () => {
    file = copyOfModel();
    const flags = [
      '--db',
      shop.url,
      '--model',
      file,
      '--kind',
      'mscn',
      '--refresh-interval',
      '1',
      '--refresh-load',
      '100',
    ];
    daemon = spawnCli(['serve', '--listen', '127.0.0.1:0', '--max-wait-ms', '60000', ...flags]);
    daemon.stderr.on('data', (text) => {
      log += text;
    });
    await eventually(() => expect(log).toContain('"listening"'));
    address = /"address":"(.*?)"/.exec(log)?.[1] as string;
    const settings = { session_preload_libraries: 'rowcast', 'rowcast.daemon': address, 'rowcast.timeout': '20s' };
    for (const [name, value] of Object.entries(settings)) {
      await shop.client.query(`LOAD 'rowcast'; ALTER DATABASE ${shop.client.database} SET ${name} = '${value}'`);
    }
  });
  afterAll(() => void daemon.kill('SIGKILL'));

  test("learns from an application's statements, and shows its accuracy", async () => {
    const application = await connect(shop.url);
    await application.query('SET rowcast.mode = auto; SET rowcast.observe_share = 1; SET rowcast.trials = off');
    for (let i = 0; i < 60; i++) await application.query(`SELECT count(*) FROM ${between(1 + (i % 20), 10 + i)}`);
    await application.end();
    await eventually(async () => expect(await get('/metrics')).toMatch(/retrainings_total{result="accepted"} [1-9]/));
    const unseen = Array.from({ length: 20 }, (_, i) => between(2 + i, 75 - 3 * i));
    const counts: number[] = [];
    for (const from of unseen) counts.push(await shop.count(from));
    const errorOf = (model: Model) =>
      unseen.reduce((sum, from, i) => sum + Math.log(qError(model.rows(small.query(from)), counts[i])), 0);
    expect(errorOf(await loadModel(file))).toBeLessThan(errorOf(small.model));

    const status = await readStatus(shop.url);
    expect(status.accuracy?.total.joins?.count).toBe(60);
    expect(status.accuracy?.total.joins?.postgres.p50).toBeGreaterThan(3);
    expect(formatStatus(status, { limit: 5, width: 120 })).toMatch(/joins +Rowcast +PostgreSQL/);
    expect(await get('/status')).toContain('Q-error against the rows seen in execution');
    expect(await get('/metrics')).toMatch(/rowcast_live_q_error_count{.*nodes="joins",estimator="postgres"} 60\n/);
  });

  test('refuses a malformed observation, and saves its sample as it stops', async () => {
    const query = small.query('orders');
    const body = JSON.stringify({ ms: 1, blocks: [{ query, seen: [{ tables: 2, rows: 1, postgres: 1 }] }] });
    const reply = await fetch(`http://${address}/v1/observations`, { method: 'POST', body });
    expect([reply.status, await reply.text()]).toEqual([400, expect.stringContaining('does not have')]);
    daemon.kill();
    await once(daemon, 'close');
    expect(JSON.parse(readFileSync(`${file}.sample`, 'utf8')).queries).toHaveLength(60);
  });
});
