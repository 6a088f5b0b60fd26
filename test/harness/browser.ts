import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import axe from 'axe-core';
import { type Browser, chromium, type Page } from 'playwright-core';

const OFFLINE = [
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
];

export function launchBrowser(): Promise<Browser> {
  const onPath = process.env.PATH.split(delimiter).flatMap((place) =>
    ['chromium', 'chromium-browser', 'google-chrome'].map((name) => join(place, name)),
  );
  const executablePath = process.env.ROWCAST_CHROMIUM ?? onPath.find(existsSync);
  if (!executablePath) throw new Error('These tests need Chromium on PATH, or its path in ROWCAST_CHROMIUM.');
  return chromium.launch({ executablePath, args: ['--disable-gpu', ...OFFLINE] });
}

/** Opens every disclosure, and gives each broken rule with its first element. */
export async function accessibilityFaults(page: Page) {
  await page.locator('details').evaluateAll((all) => all.map((one) => Object.assign(one, { open: true })));
  await page.evaluate(axe.source);
  const { violations } = await page.evaluate<axe.AxeResults>('axe.run()');
  return violations.map(({ id, nodes }) => [id, nodes[0].html]);
}
