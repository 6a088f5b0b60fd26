/** One arm's pass over a stream: every statement once, in order, by whichever client is free. */
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { attempt } from '../../../trainer/database/connection.js';
import { readEnvironment } from '../environment.js';
import { explain } from '../explain.js';
import type { Call, PassRecord, StreamTerms } from '../records.js';
import type { Target } from '../targets.js';
import { endTrials, serverTime } from '../workers.js';
import type { StreamArm } from './arms.js';
import { call, connectArm } from './client.js';
import { serverCpuMs } from './cpu.js';
import type { DaemonProcess } from './daemon-process.js';
import { withDaemon } from './daemon-process.js';

const PROGRESS_MS = 10_000;

export interface Pass extends StreamTerms {
  readonly target: Target;
  /** A connection without Rowcast, which runs no call. */
  readonly monitor: pg.Client;
  readonly arm: StreamArm;
  readonly modelFile?: string;
  readonly statements: readonly string[];
  /** A statement from outside the stream, to try the way to the daemon with. */
  readonly sample?: string;
  readonly timeoutMs: number;
  /** Called once the daemon and the clients are ready. */
  warm(): Promise<void>;
  progress(done: number): void;
}

type Figures = Pick<PassRecord, 'at' | 'elapsedMs' | 'cpuMs' | 'calls' | 'server' | 'hardware'>;

/** The extension falls back without an error, which would time PostgreSQL's plans under Rowcast's name. */
async function requireDaemon({ target, arm, sample }: Pass, daemon: DaemonProcess): Promise<void> {
  const client = await connectArm(target, { ...arm, mode: 'on' }, daemon);
  try {
    await client.query("SET rowcast.timeout = '30s'; SET rowcast.explain = on; SET rowcast.min_cost = 0");
    if (sample) await attempt(client, () => explain(client, 'COSTS', sample));
  } finally {
    await client.end();
  }
}

async function runCalls(pass: Pass, clients: readonly pg.Client[]): Promise<Pick<Figures, 'calls' | 'elapsedMs'>> {
  const { statements, pauseMs, timeoutMs } = pass;
  const calls: Call[] = [];
  const started = performance.now();
  const rounded = (ms: number): number => Math.round(ms * 1000) / 1000;
  let [next, reportedAt] = [0, started];
  const work = async (client: pg.Client): Promise<void> => {
    while (next < statements.length) {
      const [index, atMs] = [next++, rounded(performance.now() - started)];
      const made = await call(client, statements[index], timeoutMs);
      calls[index] = { ...made, ms: rounded(made.ms), atMs };
      if (performance.now() - reportedAt >= PROGRESS_MS) {
        reportedAt = performance.now();
        pass.progress(index + 1);
      }
      if (pauseMs > 0 && next < statements.length) await sleep(pauseMs);
    }
  };
  await Promise.all(clients.map(work)).finally(() => {
    next = statements.length;
  });
  return { calls, elapsedMs: rounded(performance.now() - started) };
}

async function measure(pass: Pass, daemon?: DaemonProcess): Promise<Figures> {
  const { target, monitor, arm } = pass;
  const since = await serverTime(monitor);
  const clients: pg.Client[] = [];
  // No trial starts once the daemon has stopped.
  const end = async (): Promise<void> => {
    await Promise.all([...clients.splice(0).map((client) => client.end()), daemon?.stop()]);
    if (arm.mode === 'auto') await endTrials(monitor, since);
  };
  try {
    if (daemon) await requireDaemon(pass, daemon);
    while (clients.length < pass.clients) clients.push(await connectArm(target, arm, daemon));
    await clients[0].query('BEGIN; SET LOCAL rowcast.mode = off');
    const environment = await readEnvironment(clients[0], target.profile);
    await clients[0].query('ROLLBACK');
    await pass.warm();

    const [at, before] = [new Date().toISOString(), await serverCpuMs(monitor)];
    const measured = await runCalls(pass, clients);
    const daemonMs = daemon ? daemon.cpuMs() : 0;
    await end();
    const after = await serverCpuMs(monitor);
    const server = before === undefined || after === undefined ? undefined : after - before;
    return { at, ...environment, cpuMs: { server, daemon: daemonMs }, ...measured };
  } catch (error) {
    await end().catch(() => {});
    throw error;
  }
}

export function runPass(pass: Pass): Promise<Figures> {
  if (pass.arm.mode === 'off') return measure(pass);
  return withDaemon(pass.target, pass.modelFile, (daemon) => measure(pass, daemon));
}
