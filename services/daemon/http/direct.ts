/**
 * Answers the planner's requests straight from the socket. Between two statements the daemon's code falls out of
 * the CPU's caches, and Node's and Fastify's HTTP layers then cost about as much as the model does.
 *
 * Only the plainest form of POST /v1/estimate is read here. At anything else, a wrong token and a large body
 * included, the connection and its unread bytes pass to Fastify for good.
 */
import { timingSafeEqual } from 'node:crypto';
import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { FastifyInstance } from 'fastify';
import type { Reply } from '../answering/reply.js';
import type { Service } from '../service.js';
import { DRAIN_MS } from './listen.js';

export const WARM_UP_HEADER = 'x-rowcast-warm-up';

const MAX_HEAD_BYTES = 2048;
const PLAIN = String.raw`(?:(?:host|content-type|authorization|${WARM_UP_HEADER}): [ -~]+\r\n|connection: keep-alive\r\n)*`;
const HEAD = new RegExp(String.raw`^${PLAIN}content-length: (\d{1,8})\r\n${PLAIN}\r\n`, 'i');
const REQUEST_LINE = 'POST /v1/estimate HTTP/1.1\r\n';
const BEARER = /^authorization: Bearer (\S+)\r$/im;

interface Frame {
  readonly bodyStart: number;
  readonly end: number;
  readonly isWarmUp: boolean;
}

function hasToken(headers: string, token: string): boolean {
  const [given, wanted] = [Buffer.from(BEARER.exec(headers)?.[1] ?? ''), Buffer.from(token)];
  return given.length === wanted.length && timingSafeEqual(given, wanted);
}

function frameOf(bytes: Buffer, { settings, warmUpMark }: Service): Frame | undefined {
  const start = bytes.toString('latin1', 0, MAX_HEAD_BYTES);
  const head = start.startsWith(REQUEST_LINE) ? HEAD.exec(start.slice(REQUEST_LINE.length)) : null;
  if (!head || Number(head[1]) > settings.maxBodyBytes) return undefined;
  if (settings.token && !hasToken(head[0], settings.token)) return undefined;
  const bodyStart = REQUEST_LINE.length + head[0].length;
  return { bodyStart, end: bodyStart + Number(head[1]), isWarmUp: head[0].includes(warmUpMark) };
}

function httpResponseOf({ status, body }: Reply): string {
  const retry = status === 503 ? 'retry-after: 1\r\n' : '';
  const headers = `content-type: application/json; charset=utf-8\r\ncontent-length: ${Buffer.byteLength(body)}\r\n`;
  return `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${retry}${headers}\r\n${body}`;
}

class DirectConnection {
  readonly #socket: Socket;
  readonly #service: Service;
  readonly #timeoutMs: number;
  readonly #handOver: () => void;
  /** A request whose body has not all come. */
  #partial?: { readonly frame: Frame; readonly chunks: Buffer[]; readonly timer: NodeJS.Timeout; size: number };
  #answering = false;
  #ending = false;

  constructor(socket: Socket, service: Service, timeoutMs: number, handOver: () => void) {
    this.#socket = socket;
    this.#service = service;
    this.#timeoutMs = timeoutMs;
    this.#handOver = handOver;
    // Only a client that has spoken may stay for ever.
    const silence = setTimeout(this.#destroy, timeoutMs).unref();
    for (const event of ['data', 'close']) socket.once(event, () => clearTimeout(silence));
    socket.on('data', this.#onData).on('end', this.#onEnd).on('error', this.#destroy);
  }

  /** Closes the connection as soon as no request is under way. */
  end(): void {
    this.#ending = true;
    if (!this.#answering && !this.#partial) this.#socket.destroySoon();
  }

  readonly #destroy = (): void => void this.#socket.destroy();

  readonly #onEnd = (): void => (this.#partial ? this.#destroy() : this.end());

  readonly #onData = (chunk: Buffer): void => {
    const partial = this.#partial;
    if (!partial) {
      this.#read(chunk, frameOf(chunk, this.#service));
      return;
    }
    partial.chunks.push(chunk);
    partial.size += chunk.length;
    if (partial.size < partial.frame.end) return;
    clearTimeout(partial.timer);
    this.#partial = undefined;
    this.#read(Buffer.concat(partial.chunks), partial.frame);
  };

  #read(bytes: Buffer, frame: Frame | undefined): void {
    if (frame?.end === bytes.length) this.#answer(bytes.toString('utf8', frame.bodyStart), frame.isWarmUp);
    else if (frame && frame.end > bytes.length) {
      const timer = setTimeout(this.#destroy, this.#timeoutMs).unref();
      this.#partial = { frame, chunks: [bytes], timer, size: bytes.length };
    } else {
      this.#socket.pause().off('data', this.#onData).off('end', this.#onEnd).off('error', this.#destroy);
      this.#socket.unshift(bytes);
      this.#handOver();
      this.#socket.resume();
    }
  }

  /** Nothing more is read until the reply has gone, which keeps replies in order and bounds what is buffered. */
  #answer(body: string, isWarmUp: boolean): void {
    const socket = this.#socket;
    const start = performance.now();
    const finish = (reply: Reply): void => {
      this.#answering = false;
      if (!socket.write(httpResponseOf(reply))) socket.pause().once('drain', () => socket.resume());
      else if (socket.isPaused()) socket.resume();
      if (!isWarmUp) this.#service.record(reply, body, performance.now() - start);
      if (this.#ending) this.end();
    };
    const reply = this.#service.dispatcher.dispatch('estimate', body, start);
    if (reply instanceof Promise) {
      this.#answering = true;
      socket.pause();
      reply.then(finish);
    } else finish(reply);
  }
}

/** Puts the direct path before the app's HTTP server. Call it before adding other listeners for connections. */
export function addDirectPath(app: FastifyInstance, service: Service): void {
  const { server } = app;
  const httpListeners = server.listeners('connection');
  const connections = new Map<Socket, DirectConnection>();
  server.removeAllListeners('connection').on('connection', (socket: Socket) => {
    const handOver = (): void => {
      connections.delete(socket);
      for (const listener of httpListeners) listener.call(server, socket);
    };
    connections.set(socket, new DirectConnection(socket, service, server.requestTimeout, handOver));
    socket.once('close', () => connections.delete(socket));
  });
  app.addHook('preClose', async () => {
    for (const connection of connections.values()) connection.end();
    setTimeout(() => {
      for (const socket of connections.keys()) socket.destroy();
    }, DRAIN_MS).unref();
  });
}
