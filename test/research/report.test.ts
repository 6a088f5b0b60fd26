import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { Browser } from 'playwright-core';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { writeReport } from '../../services/research/report/report.js';
import { logText, madeUpRun } from '../fixtures/bench-run.js';
import { runCli } from '../fixtures/cli.js';
import { accessibilityFaults, launchBrowser } from '../harness/browser.js';

const ODD = `</pre><img src=x>"'&<b>`;
const folder = mkdtempSync(join(tmpdir(), 'rowcast-test-'));
let browser: Browser;

function saved(name, content) {
  writeFileSync(join(folder, name), content);
  return join(folder, name);
}

const statement = (split, times, sql = 'SELECT 1') => ({
  ...{ workload: `${ODD}/${split}`, scenario: ODD, split, sql },
  arms: {
    postgres: { times: [99, 100, 101] },
    [ODD]: { times, method: 'Nested Loop', estimate: 900 },
    exact: { times: [19, 20, 21], method: 'Merge Join', estimate: 1000 },
  },
});
const LOG = logText(
  madeUpRun([
    statement('in-distribution', [29, 30, 31], ODD),
    statement('ood', [299, 300, 301]),
    statement('ood', [null]),
  ]),
);

const score = (split, p50) => ({
  ...{ split, queries: 'all', rmse: p50 / 100, qErrorCurve: [], stars: { rmse: 2, qError: 1 }, negatives: 0 },
  qError: { count: 10, p50, p90: 2 * p50, p95: 3 * p50, p99: 4 * p50, max: 50 * p50 },
});
const EVALUATION = {
  ...{ format: 'rowcast-evaluation', version: 1, name: ODD, database: 'd', serverVersion: '15.0', seed: 1 },
  models: ['postgres', ODD].map((name, i) => ({
    ...{ name, kind: name, violations: { checks: 5, additivity: 0, monotonicity: 0 } },
    scores: [score('in-distribution', 3 - i), score('ood', 7 + i)],
  })),
};

beforeAll(async () => {
  browser = await launchBrowser();
});
afterAll(async () => {
  await browser?.close();
  rmSync(folder, { recursive: true });
});

async function open(input, options = {}) {
  const page = await browser.newPage(options);
  const url = pathToFileURL(await writeReport(input, {})).href;
  const trouble = [];
  page.on('request', (request) => request.url() !== url && trouble.push(request.url()));
  page.on('console', (message) => trouble.push(message.text()));
  await page.goto(url);
  expect(trouble).toEqual([]);
  return page;
}

test.each([
  ['bench', 'light', LOG],
  ['bench', 'dark', LOG],
  ['evaluate', 'light', JSON.stringify(EVALUATION)],
  ['evaluate', 'dark', Buffer.from(`\ufeff${JSON.stringify(EVALUATION, null, 2)}`, 'utf16le')],
])('a report of %s in %s is accessible, fits a phone, and shows names as text', async (name, colorScheme, content) => {
  const page = await open(saved(`${name}.json`, content), { colorScheme });
  expect(await accessibilityFaults(page)).toEqual([]);
  const paper = await page.evaluate('getComputedStyle(document.body).backgroundColor');
  expect(paper === 'rgb(255, 255, 255)').toBe(colorScheme === 'light');
  expect(await page.locator('img, b, script').count()).toBe(0);
  expect(await page.locator('svg text').allTextContents()).toContain(ODD);

  const [inside, outside] = await Promise.all([0, 1].map((i) => page.locator('figure').nth(i).boundingBox()));
  expect(outside.y).toBe(inside.y);
  await page.setViewportSize({ width: 375, height: 700 });
  expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(375);
});

test('the keyboard opens the plans, side by side, with the worst misestimate marked', async () => {
  const page = await open(saved('plans.jsonl', LOG));
  const first = page.locator('details').first();
  for (let presses = 0; presses < 30 && (await page.locator('summary:focus').count()) === 0; presses++) {
    await page.keyboard.press('Tab');
  }
  expect(await first.locator('table').first().isVisible()).toBe(false);
  await page.keyboard.press('Enter');
  expect(await first.locator('pre').innerText()).toBe(ODD);
  const boxes = await Promise.all((await first.locator('table').all()).map((table) => table.boundingBox()));
  expect([boxes.length, boxes[1].y]).toEqual([3, boxes[0].y]);
  expect(await first.locator('.worst').first().innerText()).toMatch(/Hash Join\s+10\s+1,000\s+100\s+◆ worst/);
  expect(await page.locator('summary .bad').allInnerTexts()).toEqual([`${ODD}: 2.98× slower`, `${ODD}: timed out`]);
});

test('bars are as long as their times', async () => {
  const page = await open(saved('bars.jsonl', LOG));
  const bars = page.locator('figure').first().locator('rect');
  const [native, , exact] = await bars.evaluateAll((all) => all.map((bar) => bar.getBoundingClientRect().width));
  expect(exact / native).toBeCloseTo(21 / 101, 2);
});

test('the command prints the path of the report', async () => {
  const { code, stdout } = await runCli(['report', saved('run.jsonl', LOG)]);
  expect([code, stdout]).toEqual([0, `${join(folder, 'run.html')}\n`]);
  expect(readFileSync(join(folder, 'run.html'), 'utf8')).toContain('rowcast.skip_query_ids');
});

test.each([
  ['', {}, /neither a bench log nor an evaluation/],
  [JSON.stringify({ ...EVALUATION, version: 2 }), {}, /version 2.*Upgrade/],
  [JSON.stringify({ ...EVALUATION, models: undefined }), {}, /lacks a field/],
  [LOG.split('\n')[0], {}, /no execution yet/],
  [LOG, { run: 'r2' }, /no run r2. It has: r1/],
  [LOG, { out: join(folder, 'bad') }, /would replace/],
])('bad input %# is refused by name', async (content, options, message) => {
  await expect(writeReport(saved('bad', content), options)).rejects.toThrow(message);
  expect(readFileSync(join(folder, 'bad'), 'utf8')).toBe(content);
});
