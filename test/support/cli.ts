import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { packagePath } from '../../services/query/package-files.js';

const ENTRY = ['--import', 'tsx', packagePath('services', 'cli', 'main.ts')];

export function spawnCli(args: string[], { env = {} }: { env?: NodeJS.ProcessEnv } = {}) {
  return spawn(process.execPath, [...ENTRY, ...args], { cwd: packagePath(), env: { ...process.env, ...env } });
}

export async function runCli(args: string[], { env, input }: { env?: NodeJS.ProcessEnv; input?: string } = {}) {
  const child = spawnCli(args, { env });
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr'] as const) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  child.stdin.end(input);
  const [code] = await once(child, 'close');
  return { code, ...output };
}
