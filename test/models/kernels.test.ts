import { readdirSync } from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { loadAddon } from '../../services/models/kernels/addon.js';
import { packagePath } from '../../services/support/package-files.js';

const KERNELS = readdirSync(packagePath('services', 'models', 'kernels'))
  .filter((file) => file.endsWith('.c'))
  .map((file) => file.slice(0, -2));

afterEach(() => vi.unstubAllEnvs());

// Elsewhere a machine may lack a compiler, and the kernels' own tests then have no native code to compare.
test.runIf(process.env.CI === 'true').each(KERNELS)('the %s kernel builds and loads', (name) => {
  vi.stubEnv('ROWCAST_KERNELS', 'native');
  expect(Object.getOwnPropertyNames(loadAddon(name))).not.toEqual([]);
});

test('a kernel that does not build is an error only where native code is required', () => {
  vi.stubEnv('ROWCAST_KERNELS', '');
  expect(loadAddon('missing')).toBeUndefined();
  vi.stubEnv('ROWCAST_KERNELS', 'native');
  expect(() => loadAddon('missing')).toThrow();
});
