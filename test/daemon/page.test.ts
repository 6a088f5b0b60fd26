import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { appFor } from '../../services/daemon/http/app.js';
import { describeGain, formatDuration, overviewOf } from '../../services/daemon/page/overview.js';
import { previewsOf } from '../../services/daemon/page/previews.js';
import { Service } from '../../services/daemon/service.js';
import { DEFAULTS } from '../../services/daemon/settings.js';
import { guardSeries } from '../../services/daemon/upkeep/guard-metrics.js';
import type { StatementStatus } from '../../services/guard/status.js';
import { Server } from '../guard/server.js';
import { accessibilityFaults, launchBrowser } from '../harness/browser.js';

const ODD = `</pre><img src=x>"'&<b>`;
const TOKEN = 'a:token';

const statement = (fields: Partial<StatementStatus>): StatementStatus => ({
  ...{ database: ODD, dbid: 5, userid: 10, queryid: '-7', query: 'SELECT ?', calls: 100, reason: ODD },
  ...{ state: 'settled', choice: 'postgres', postgres_ms: 80, chosen_ms: 80, saved_ms: 0, trial_ms: 0, total_ms: 8000 },
  ...{ shape: '1', queryids: ['-7'], cause: null, postgres_floor_ms: null, saved_is_floor: false, wasted_ms: 0 },
  ...{ slow_ms: 0, p95_ms: 90, max_ms: 99, rescued_calls: 0, cancelled_calls: 0, last_call: null },
  ...{ postgres_plan: `Nested Loop\n  Seq Scan on ${ODD}\n  Index Scan on b`, chosen_plan: null, ...fields },
});
const STATEMENTS = [
  statement({ state: 'learning', postgres_ms: null, chosen_ms: null, query: '', postgres_plan: '' }),
  statement({ state: 'pinned', choice: 'no_jit', chosen_ms: null }),
  statement({ choice: 'feedback', chosen_ms: 160, saved_ms: -160 }),
  statement({
    ...{ query: `SELECT ${ODD}`, choice: 'counts', chosen_ms: 20, saved_ms: 5160, trial_ms: 1000 },
    cause: ODD,
    chosen_plan: `Hash Join\n  Seq Scan on ${ODD}\n  Hash\n    Seq Scan on b`,
  }),
];
const table = (name, share, reasons) => {
  return { database: ODD, schema: 'public', name, stale: share > 0, share, reasons, seenAt: new Date().toISOString() };
};

let browser: Browser;
const apps = [];

async function serve(statements: StatementStatus[], token = '') {
  const service = new Service({ ...DEFAULTS, token });
  service.guard.statements = () => statements;
  service.guard.summary = () => ({ ...overviewOf(statements), advice: [] });
  service.metrics.freshness = () => (statements.length > 0 ? [table('a', 0, []), table(ODD, 0.14, ['updates'])] : []);
  apps.push(appFor(service, true));
  return apps.at(-1).listen({ host: '127.0.0.1', port: 0 });
}

/** A guard that has seen a flip two hours ago, and since then a rescue and two statements that begin alike. */
async function serveHistory() {
  const service = new Service(DEFAULTS);
  const server = Object.assign(new Server(), { clock: Date.now() - 7_200_000 });
  server.rescue({ shape: '1' }, { type: 'flip', done: 'reverted', switches: 65537, usualMs: 2, cause: ODD });
  server.clock = Date.now() - 60_000;
  server.rescue({ shape: '2' }, { done: 'nothing', switches: 0, sufferedCalls: 3 });
  for (const [shape, table, plans] of [
    ['3', 'issues', { postgres: 60, cached_costs: 6 }],
    ['4', 'journals', { postgres: 400 }],
  ] as const) {
    const text = `SELECT ${'"a_column_of_the_table", '.repeat(200)} id FROM ${table} WHERE id > 7`;
    server.calls({ plans: () => plans, shape }, 30);
    server.sync({ events: [{ type: 'statement', userid: 10, shape, situation: 1, queryid: `1${shape}`, text }] });
  }
  for (const line of server.guard.saved()) service.guard.restore(line);
  apps.push(appFor(service, true));
  return apps.at(-1).listen({ host: '127.0.0.1', port: 0 });
}

beforeAll(async () => {
  browser = await launchBrowser();
});
afterAll(async () => {
  await browser?.close();
  await Promise.all(apps.map((app) => app.close()));
});

test.each(['light', 'dark'] as const)(
  'in %s it is accessible, fits a phone, fetches nothing and shows names as text',
  async (colorScheme) => {
    const url = `${await serve(STATEMENTS)}/status`;
    const page = await browser.newPage({ colorScheme });
    const trouble = [];
    page.on('request', (request) => request.url() !== url && trouble.push(request.url()));
    page.on('console', (message) => trouble.push(message.text()));
    await page.goto(url);
    expect(trouble).toEqual([]);
    expect(await accessibilityFaults(page)).toEqual([]);
    const paper = await page.evaluate('getComputedStyle(document.body).backgroundColor');
    expect(paper === 'rgb(255, 255, 255)').toBe(colorScheme === 'light');
    expect(await page.locator('img, b, script, form').count()).toBe(0);
    expect(await page.locator('pre').first().innerText()).toBe(`SELECT ${ODD}`);
    await page.setViewportSize({ width: 375, height: 700 });
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(375);
  },
);

test('it shows the net gain, the plans side by side with their differences, and stale tables first', async () => {
  const page = await browser.newPage();
  await page.goto(await serve(STATEMENTS));
  expect(await page.locator('.figure').allInnerTexts()).toEqual(['4 s', '1 s', '3 of 4', '1 of 2']);
  const [first, second] = await page.locator('details').all();
  const boxes = await Promise.all((await first.locator('figure').all()).map((figure) => figure.boundingBox()));
  expect([boxes.length, boxes[1].y]).toEqual([2, boxes[0].y]);
  expect(await first.locator('mark').allInnerTexts()).toEqual([
    'Nested Loop',
    'Index Scan on b',
    'Hash Join',
    'Hash',
    'Seq Scan on b',
  ]);
  const bars = await first.locator('.bar').evaluateAll((all) => all.map((bar) => bar.getBoundingClientRect().width));
  expect(bars[1] / bars[0]).toBeCloseTo(20 / 80, 2);
  expect(await second.locator('summary .bad').first().innerText()).toBe('2.0× slower');
  await second.locator('summary').press('Enter');
  expect(await second.locator('figure').first().isVisible()).toBe(true);
  expect(await page.locator('tbody tr').first().innerText()).toMatch(/stale\s+14% of rows changed: updates/);
});

test('it shows incidents, causes and advice, and takes a window and an order', async () => {
  const page = await browser.newPage();
  await page.goto(await serveHistory());
  expect(await accessibilityFaults(page)).toEqual([]);
  const section = (title: string) => page.locator(`section:has(#${title})`);
  const flip = await section('incidents').locator('details').first().innerText();
  for (const part of [
    'plan flip',
    ODD,
    'used to take 2 ms',
    'last good plan',
    'Nested Loop',
    'Hash Join',
    '1 call suffered',
  ])
    expect(flip).toContain(part);
  expect(await section('incidents').innerText()).toContain('still slow');
  expect(await section('time-saved').innerText()).toMatch(/Advice: random_page_cost = 1\.1 would give \d+% of/);
  const tables = async () =>
    (await section('statements').locator('summary code').allInnerTexts()).map((text) => /FROM (\w+)/.exec(text)[1]);
  expect(await tables()).toEqual(['journals', 'issues', 't', 't']);
  await page.getByRole('link', { name: 'last hour' }).click();
  await section('statements').getByRole('link', { name: 'time saved' }).click();
  expect(await tables()).toEqual(['issues', 't', 'journals']);
  expect(await section('statements').innerText()).toContain('The planner costs random reads');
  expect(await section('incidents').locator('details').count()).toBe(1);
  await page.setViewportSize({ width: 375, height: 700 });
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(375);
});

test('statements that begin alike are told apart, within the width', () => {
  const start = `SELECT ${'a, '.repeat(99)}`;
  const texts = [`${start}b FROM t WHERE x`, `${start}b FROM t WHERE y`, `${start}c FROM u ${start}`, 'SELECT 1'];
  const previews = texts.map(previewsOf(texts, 40));
  expect(new Set(previews).size).toBe(4);
  expect(Math.max(...previews.map(({ length }) => length))).toBe(40);
  expect([previews[0], previews[3]]).toEqual(['SELECT a,  ... WHERE x', 'SELECT 1']);
});

test('a browser signs in with the token as its password, which opens no other route', async () => {
  const url = await serve(STATEMENTS, TOKEN);
  const statusWith = async (password) => {
    const page = await browser.newPage({ httpCredentials: { username: 'anyone', password } });
    return [(await page.goto(`${url}/status`)).status(), (await page.content()).includes('Nested Loop')];
  };
  expect([await statusWith(TOKEN), await statusWith('token')]).toEqual([
    [200, true],
    [401, false],
  ]);
  const basic = `Basic ${btoa(`:${TOKEN}`)}`;
  const statuses = [
    ['/status', ''],
    ['/status', TOKEN],
    ['/status', `Bearer ${TOKEN}`],
    ['/status', basic],
    ['/v1/statements', basic],
  ].map(async ([path, authorization]) => (await fetch(url + path, { headers: { authorization } })).status);
  expect(await Promise.all(statuses)).toEqual([401, 401, 200, 200, 401]);
});

test('a long list comes in pages, and an empty one says what to do', async () => {
  const page = await browser.newPage();
  const url = await serve(Array.from({ length: 130 }, (_, i) => statement({ total_ms: i, query: `SELECT c${i}` })));
  await page.goto(`${url}/status?statements=${encodeURIComponent(ODD)}`);
  expect(await page.locator('details').count()).toBe(100);
  await page.getByText('Next statements').click();
  expect(await page.locator('summary code').first().innerText()).toBe('SELECT c29');
  await page.goto(await serve([]));
  expect(await page.innerText('main')).toContain('rowcast.mode = auto');
});

test("the daemon's refreshes are taken off the headline", () => {
  const { guard, metrics } = new Service(DEFAULTS);
  Object.assign(new Server(), { guard }).sync();
  metrics.refresh.secondsByDatabase.set('shop', 3);
  expect(guard.summary()).toMatchObject({ refresh_ms: 3000, net_ms: -3000 });
});

test('a loss is called a loss', () => {
  const lost = overviewOf([statement({ saved_ms: 100, trial_ms: 1100, total_ms: 11_000 })]);
  expect(describeGain(lost)).toMatch(/cost 1 s more than it saved \(10\.0%\)/);
  expect(describeGain({ ...lost, net_ms: 1000, saved_is_floor: true })).toMatch(/^Saved at least 1 s/);
  expect([0, 0.123, 999.7, -61_000, 5_400_000, 2e8].map(formatDuration)).toEqual([
    '0 ms',
    '0.12 ms',
    '1 s',
    '-61 s',
    '90 min',
    '2.31 days',
  ]);
});

test("the guard's series are in seconds, and only a recent flip names a statement", () => {
  const totals = {
    savedMs: 1500,
    lostMs: 250,
    trialMs: 500,
    trials: { won: 1, lost: 2, inconclusive: 0 },
    reversions: 3,
    ...{ wastedMs: 100, refreshMs: 50, bannedRewrites: 0, incidents: { flip: 1, rescue: 0 } },
  };
  const server = new Server();
  server.rescue({ shape: '1' }, { type: 'flip' });
  server.clock += 3_600_000;
  server.rescue({ shape: '2' }, { type: 'flip', cause: 'ANALYZE of jobs.', done: 'reverted', sufferedCalls: 9 });
  server.rescue({ shape: '3' });
  const incidents = (windowMs) => server.guard.incidents(windowMs);
  const series = guardSeries({ statements: () => STATEMENTS, incidents, totals: () => totals });
  const lines = series.flatMap(([name, , , samples]) =>
    samples().flatMap(([labels, value]) => (value > 0 ? `${name} ${Object.values(labels)} ${value}` : [])),
  );
  expect(lines).toEqual([
    'rowcast_saved_seconds_total  1.5',
    'rowcast_lost_seconds_total  0.25',
    'rowcast_trial_seconds_total  0.5',
    'rowcast_wasted_seconds_total  0.1',
    'rowcast_net_saved_seconds  0.6',
    'rowcast_trials_total won 1',
    'rowcast_trials_total lost 2',
    'rowcast_reversions_total  3',
    'rowcast_incidents_total flip 1',
    'rowcast_recent_flip_calls shop,12,2001-09-09T02:46:40.000Z,ANALYZE of jobs.,reverted 9',
    'rowcast_statements learning,postgres 1',
    'rowcast_statements settled,counts 1',
    'rowcast_statements settled,feedback 1',
    'rowcast_statements pinned,no_jit 1',
  ]);
});
