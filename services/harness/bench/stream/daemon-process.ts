/** A stream's arm gets the real `rowcast serve`, at its defaults, with no verdicts, in a process whose CPU time can be read. */
import { spawn } from 'node:child_process';
import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { get } from 'node:http';
import { tmpdir } from 'node:os';
import { extname, join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { RowcastError } from '../../../support/errors.js';
import { releasing } from '../../../support/on-exit.js';
import type { ArmDaemon } from '../arm-daemon.js';
import { jsonOrNothing } from '../log.js';
import type { Target } from '../targets.js';
import { processCpuMs } from './cpu.js';

const ENDING = extname(import.meta.url);
const CLI = fileURLToPath(new URL(`../../../cli/main${ENDING}`, import.meta.url));
const NODE_FLAGS = ENDING === '.ts' ? ['--import', 'tsx'] : [];

export interface DaemonProcess extends Pick<ArmDaemon, 'settings'> {
  /** Since its start, with its threads and children. Throws if it has ended. */
  cpuMs(): number | undefined;
  stop(): Promise<void>;
}

/** The daemon's address, once its log says that it listens. */
export async function listeningAddress(log: Readable): Promise<string> {
  const lines: string[] = [];
  for await (const line of createInterface({ input: log })) {
    const { msg, address } = jsonOrNothing<{ msg?: string; address: string }>(line) ?? {};
    if (msg === 'listening' && address) {
      log.resume();
      return address;
    }
    lines.push(line);
  }
  throw new RowcastError(`The bench's daemon did not start:\n${lines.join('\n')}`);
}

export async function untilReady(address: string): Promise<void> {
  const [url, socketPath] = address.startsWith('/') ? ['http://localhost', address] : [`http://${address}`];
  const status = (): Promise<number | undefined> =>
    new Promise((resolve, reject) => {
      get(`${url}/ready`, { socketPath, agent: false }, (reply) => resolve(reply.resume().statusCode)).on(
        'error',
        reject,
      );
    });
  while ((await status()) !== 200) await sleep(10);
}

/** Without a model, mode auto still has its other candidates. */
export async function withDaemon<T>(
  target: Target,
  modelFile: string | undefined,
  work: (daemon: DaemonProcess) => Promise<T>,
): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'rowcast-stream-'));
  const token = randomBytes(24).toString('hex');
  const model = modelFile ? ['--model', modelFile] : ['--model', join(folder, 'none'), '--allow-missing'];
  const flags = [...model, '--state-file', join(folder, 'verdicts'), '--listen', target.listen ?? '127.0.0.1:0'];
  // The variables that set up this machine's own daemon must not reach this one.
  const inherited = Object.entries(process.env).filter(([name]) => !/^ROWCAST_(?!CACHE$)/.test(name));
  const child = spawn(process.execPath, [...NODE_FLAGS, CLI, 'serve', ...flags], {
    env: { ...Object.fromEntries(inherited), ROWCAST_TOKEN: token },
    stdio: ['ignore', 'ignore', 'pipe'],
  });
  const closed = once(child, 'close');
  const release = (): void => {
    child.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true, maxRetries: 3 });
  };
  const cpuMs = (): number | undefined => {
    if (child.exitCode === null && child.signalCode === null) return processCpuMs(child.pid as number);
    throw new RowcastError("The bench's daemon ended during its arm. The same command runs that arm again.");
  };
  const stop = async (): Promise<void> => {
    child.kill('SIGKILL');
    await closed;
  };
  return releasing(release, async () => {
    const address = await listeningAddress(child.stderr);
    if (modelFile) await untilReady(address);
    const settings = { 'rowcast.daemon': target.daemon ?? address, 'rowcast.token': token };
    return work({ settings, cpuMs, stop });
  }).finally(() => closed);
}
