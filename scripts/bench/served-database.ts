/** What the planning benchmarks share: a database, and the built daemon serving a model of it. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { listeningAddress, untilReady } from '../../services/harness/bench/stream/daemon-process.js';
import { packagePath } from '../../services/support/package-files.js';

const CLI = packagePath('dist', 'cli', 'main.js');

export interface RunningDaemon {
  readonly address: string;
  readonly pid: number;
  stop(): Promise<void>;
}

export async function trainModel(url: string, out: string, flags: readonly string[] = []): Promise<string> {
  const training = spawn(process.execPath, [CLI, 'train', '--db', url, '--out', out, ...flags], {
    stdio: ['ignore', 2, 2],
  });
  const [code] = await once(training, 'close');
  if (code !== 0) throw new Error('Training failed. Has "npm run build" been run?');
  return out;
}

/** Returns once the daemon is ready. By default the caches are off, so that every request reaches the model. */
export async function serveModel(
  model: string,
  listen: string,
  settings: readonly string[] = ['--cache-mb', '0'],
): Promise<RunningDaemon> {
  const flags = ['serve', '--model', model, '--listen', listen, ...settings];
  const daemon = spawn(process.execPath, [CLI, ...flags], { stdio: ['ignore', 'inherit', 'pipe'] });
  const closed = once(daemon, 'close');
  const stop = async (): Promise<void> => {
    daemon.kill();
    await closed;
  };
  const address = await listeningAddress(daemon.stderr);
  await untilReady(address);
  return { address, pid: daemon.pid as number, stop };
}
