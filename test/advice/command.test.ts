import { pathToFileURL } from 'node:url';
import { expect, test } from 'vitest';
import { runCli } from '../fixtures/cli.js';
import { accessibilityFaults, launchBrowser } from '../harness/browser.js';
import { ORDERS, SLOW_ORDERS, useManagedServer } from './fixture.js';

const database = useManagedServer();

test('--sql prints only a script, and the page shows the rows of each plan', async () => {
  const db = await database(ORDERS);
  const sql = `${SLOW_ORDERS} AND '<b>bold</b>' <> ''`;
  const [workload, path] = [
    db.file(Buffer.from(`\ufeff-- saved on Windows\r\n${sql};\r\n`, 'utf16le')),
    db.file('', 'page.html'),
  ];
  const { code, stdout, stderr } = await runCli([
    'advise',
    '--db',
    db.url,
    '--workload',
    workload,
    '--sql',
    '--page',
    path,
  ]);
  expect([code, stderr]).toEqual([0, expect.stringContaining('Examining 1 of 1')]);
  db.psql(stdout);
  expect(db.psql('SELECT count(*) FROM pg_statistic_ext')).toBe('1');

  const browser = await launchBrowser();
  try {
    const page = await browser.newPage({ viewport: { width: 400, height: 800 } });
    await page.goto(pathToFileURL(path).href);
    expect(await page.locator('#statement-1 pre').textContent()).toBe(sql);
    expect((await page.locator('tr.worst').first().locator('td').allTextContents()).slice(0, 2)).toEqual(['1', '800']);
    expect(await page.evaluate('document.documentElement.scrollWidth')).toBe(400);
    expect(await accessibilityFaults(page)).toEqual([]);
  } finally {
    await browser.close();
  }
});

test("--json orders an export of pg_stat_statements by the server's times", async () => {
  const db = await database(ORDERS);
  const rows = [
    'query;calls;total_exec_time',
    'SELECT count(*) FROM orders;2;10,5',
    'SELECT * FROM fee WHERE cents = $1;9;4000,5',
  ];
  const { stdout } = await runCli([
    'advise',
    '--db',
    db.url,
    '--workload',
    db.file(rows.join('\r\n')),
    '--json',
    '--no-page',
  ]);
  expect(JSON.parse(stdout).statements).toMatchObject([
    { calls: 9, stakeMs: 4000.5, valuesDrawn: true },
    { calls: 2, stakeMs: 10.5, valuesDrawn: false },
  ]);
});

test('a workload without a query is an error that names the line', async () => {
  const db = await database('');
  await expect(db.advise('\nSELEC 1;')).rejects.toThrow(/no query to advise on. Line 2: syntax error/);
});
