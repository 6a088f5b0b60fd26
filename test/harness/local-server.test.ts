import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync } from 'node:fs';
import { dirname } from 'node:path';
import { expect, test } from 'vitest';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { packagePath } from '../../services/support/package-files.js';
import { connect } from '../../services/trainer/database/connection.js';

async function show(url: string, setting: string): Promise<string> {
  const client = await connect(url);
  return (await client.query(`SHOW ${setting}`).finally(() => client.end())).rows[0][setting];
}

test('a server takes settings, wants its password, and leaves nothing when stopped', async () => {
  const server = await startLocalServer({ settings: { cluster_name: "it's \\ mine" } });
  const folder = dirname(await show(server.url, 'data_directory'));
  expect(await show(await server.createDatabase('Two words'), 'cluster_name')).toBe("it's \\ mine");
  await expect(connect(server.url.replace(/:\w+@/, ':guess@'))).rejects.toThrow('password authentication failed');
  await server.stop();
  expect(existsSync(folder)).toBe(false);
});

test('a server that cannot start says why', async () => {
  await expect(startLocalServer({ settings: { work_mem: 'plenty' } })).rejects.toThrow(/did not start[\s\S]*work_mem/);
});

test('a server ends with a parent that is killed', async () => {
  const program = `const { startLocalServer } = await import('./services/harness/postgres/local-server.ts');
    console.log((await startLocalServer()).url)`;
  const parent = spawn(process.execPath, ['--import', 'tsx', '--input-type=module', '-e', program], {
    cwd: packagePath(),
  });
  const url = String((await once(parent.stdout, 'data'))[0]).trim();
  const folder = dirname(await show(url, 'data_directory').finally(() => parent.kill('SIGKILL')));
  await expect.poll(() => existsSync(folder), { timeout: 30_000 }).toBe(false);
  await expect(connect(url)).rejects.toThrow('ECONNREFUSED');
});
