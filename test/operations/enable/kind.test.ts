import * as fs from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { ask } from '../../../services/operations/enable/ask.js';
import { disable } from '../../../services/operations/enable/disable.js';
import { enable } from '../../../services/operations/enable/enable.js';
import type { Journal } from '../../../services/operations/enable/journal.js';
import { pathsOf, readJournal } from '../../../services/operations/enable/journal.js';
import type { PrivateServer } from './private-server.js';
import { copyInstallation, query, startPrivateServer } from './private-server.js';

const root = fs.mkdtempSync('/tmp/rowcast-kind-');
const folder = join(root, 'daemon');
let server: PrivateServer;

beforeAll(async () => {
  fs.chmodSync(root, 0o755);
  server = await startPrivateServer((await copyInstallation(join(root, 'installation'))).bin, join(root, 'server'));
  await query(server.url('postgres'), 'CREATE TABLE orders AS SELECT generate_series(1, 500) AS id; ANALYZE');
});

afterAll(async () => {
  const { pid } = pathsOf({ folder });
  if (fs.existsSync(pid)) process.kill(-Number(fs.readFileSync(pid, 'utf8')), 'SIGKILL');
  await server?.stop();
  fs.rmSync(root, { recursive: true });
});

test('enable --kind refuses a single-table kind, serves another, and keeps it on the next run', async () => {
  const options = { db: server.url('postgres'), folder, detached: true };
  await expect(enable({ ...options, kind: 'lwnn' })).rejects.toThrow('single-table');
  expect(fs.existsSync(folder)).toBe(false);

  expect(await enable({ ...options, kind: 'mscn' })).toMatchObject({ model: 'ready' });
  const { models } = JSON.parse((await ask(readJournal(folder) as Journal, '/v1/models')) ?? '');
  expect(models).toMatchObject([{ kind: 'mscn' }]);
  expect((await enable(options)).changes).toEqual([]);
  await disable(options);
  expect(fs.existsSync(folder)).toBe(false);
});
