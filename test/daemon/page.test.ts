import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { appFor } from '../../services/daemon/http/app.js';
import { describeGain, formatDuration, overviewOf } from '../../services/daemon/page/overview.js';
import { Service } from '../../services/daemon/service.js';
import { DEFAULTS } from '../../services/daemon/settings.js';
import { guardSeries } from '../../services/daemon/upkeep/guard-metrics.js';
import type { StatementStatus } from '../../services/guard/status.js';
import { accessibilityFaults, launchBrowser } from '../harness/browser.js';

const ODD = `</pre><img src=x>"'&<b>`;
const TOKEN = 'a:token';

const statement = (fields: Partial<StatementStatus>): StatementStatus => ({
  ...{ database: ODD, dbid: 5, userid: 10, queryid: '-7', query: 'SELECT ?', calls: 100, reason: ODD },
  ...{ state: 'settled', choice: 'postgres', postgres_ms: 80, chosen_ms: 80, saved_ms: 0, trial_ms: 0, total_ms: 8000 },
  ...{ postgres_plan: `Nested Loop\n  Seq Scan on ${ODD}\n  Index Scan on b`, chosen_plan: null, ...fields },
});
const STATEMENTS = [
  statement({ state: 'learning', postgres_ms: null, chosen_ms: null, query: '', postgres_plan: '' }),
  statement({ state: 'pinned', choice: 'no_jit', chosen_ms: null }),
  statement({ choice: 'feedback', chosen_ms: 160, saved_ms: -160 }),
  statement({
    ...{ query: `SELECT ${ODD}`, choice: 'counts', chosen_ms: 20, saved_ms: 5160, trial_ms: 1000 },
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
  service.metrics.freshness = () => (statements.length > 0 ? [table('a', 0, []), table(ODD, 0.14, ['updates'])] : []);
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

test('a loss is called a loss', () => {
  const lost = overviewOf([statement({ saved_ms: 100, trial_ms: 1100, total_ms: 11_000 })]);
  expect(describeGain(lost)).toMatch(/took 1 s longer \(10\.0%\)/);
  expect([0, 0.123, 999.7, -61_000, 5_400_000, 2e8].map(formatDuration)).toEqual([
    '0 ms',
    '0.12 ms',
    '1 s',
    '-61 s',
    '90 min',
    '2.31 days',
  ]);
});

test("the guard's series are in seconds, and no label names a statement", () => {
  const totals = {
    savedMs: 1500,
    lostMs: 250,
    trialMs: 500,
    trials: { won: 1, lost: 2, inconclusive: 0 },
    reversions: 3,
  };
  const series = guardSeries({ statements: () => STATEMENTS, totals: () => totals });
  const lines = series.flatMap(([name, , , samples]) =>
    samples().flatMap(([labels, value]) => (value > 0 ? `${name} ${Object.values(labels)} ${value}` : [])),
  );
  expect(lines).toEqual([
    'rowcast_saved_seconds_total  1.5',
    'rowcast_lost_seconds_total  0.25',
    'rowcast_trial_seconds_total  0.5',
    'rowcast_trials_total won 1',
    'rowcast_trials_total lost 2',
    'rowcast_reversions_total  3',
    'rowcast_statements learning,postgres 1',
    'rowcast_statements settled,counts 1',
    'rowcast_statements settled,feedback 1',
    'rowcast_statements pinned,no_jit 1',
  ]);
});
