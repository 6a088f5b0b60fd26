/** Warms the daemon up through its own socket, so that the code which reads and writes it is compiled too. */
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { warmUp } from '../answering/warm-up.js';
import type { Service } from '../service.js';
import type { Address } from './address.js';
import { WARM_UP_HEADER } from './request-head.js';

/** The compiler needs a few thousand requests to finish, and until then a request takes up to twice as long. */
const FIRST_MS = 6000;
/** After a swap the code is compiled already, and only the new model's own structures are cold. */
const LATER_MS = 100;
/** Real requests warm the daemon just as well, and on a busy machine would have to wait for the made-up ones. */
const PAUSE_MS = 200;
/** After this many, no answer takes more than a few milliseconds, and the daemon says that it is ready. */
const READY_REQUESTS = 200;
/** A daemon that gets less of a processor than this is on a busy machine. */
const LEAST_CPU_SHARE = 0.7;

const warmed = new WeakSet<Service>();

function cpuMs(): number {
  const { user, system } = process.cpuUsage();
  return (user + system) / 1000;
}

/**
 * Calls `onReady` after the first requests. On a busy machine it ends there: the scheduler wakes a process promptly only
 * if that has used little time, so the rest of the warm-up would make real requests wait.
 */
export async function warmThroughSocket(
  service: Service,
  address: Address,
  signal: AbortSignal,
  onReady: () => void,
): Promise<void> {
  const { dispatcher, settings, warmUpMark } = service;
  const authorization = settings.token ? `authorization: Bearer ${settings.token}\r\n` : '';
  const head = `POST /v1/estimate HTTP/1.1\r\nhost: localhost\r\n${WARM_UP_HEADER}: ${warmUpMark}\r\n${authorization}`;
  const host = 'host' in address ? ({ '0.0.0.0': '127.0.0.1', '::': '::1' }[address.host] ?? address.host) : '';
  const socket = connect('path' in address ? address : { host, port: address.port, noDelay: true });
  let answered = (): void => {};
  socket
    .on('data', () => answered())
    .on('close', () => answered())
    .on('error', () => {});
  const post = async (body: string): Promise<void> => {
    const before = dispatcher.requests;
    await new Promise<void>((resolve) => {
      answered = resolve;
      if (socket.destroyed) resolve();
      else socket.write(`${head}content-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`);
    });
    if (dispatcher.requests === before + 1) return;
    for (let seen = -1; seen !== dispatcher.requests && performance.now() < deadline && !mayEnd(); ) {
      seen = dispatcher.requests;
      await sleep(PAUSE_MS, undefined, { ref: false });
    }
  };
  const maxMs = warmed.has(service) ? LATER_MS : FIRST_MS;
  const start = { ms: performance.now(), cpuMs: cpuMs(), requests: dispatcher.requests, runs: service.guard.runs };
  const deadline = start.ms + maxMs;
  let isBusy: boolean | undefined;
  const mayEnd = (): boolean => {
    if (isBusy === undefined && dispatcher.requests >= start.requests + READY_REQUESTS) {
      isBusy = cpuMs() - start.cpuMs < LEAST_CPU_SHARE * (performance.now() - start.ms);
      onReady();
    }
    // Mode auto asks for few counts, so its statements would lose more to the warm-up than they could gain.
    return signal.aborted || isBusy === true || (isBusy === false && service.guard.runs > start.runs);
  };
  if (dispatcher.models.length > 0) warmed.add(service);
  await warmUp(dispatcher.models, post, { maxMs, mayEnd });
  if (warmed.has(service)) onReady();
  socket.destroy();
}
