/**
 * Answers the planner's requests straight from the socket. Between two statements the daemon's code falls out of
 * the CPU's caches, and Node's and Fastify's HTTP layers then cost about as much as the model does.
 *
 * Only the plainest form of POST /v1/estimate, /v1/guard and /v1/observations is read here. At anything else, a wrong
 * token and a large body included, the connection and its unread bytes pass to Fastify for good.
 */
import { STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import type { FastifyInstance } from 'fastify';
import type { Reply } from '../answering/reply.js';
import { answerGuard } from '../guard/requests.js';
import type { Service } from '../service.js';
import { DRAIN_MS } from './listen.js';
import type { RequestHead } from './request-head.js';
import { CACHE_HEADER, HeadReader, OBSERVATIONS_HEADER } from './request-head.js';

/** Closing the connection is what ends a client's cache. This bounds it behind a proxy that hides the close. */
const CACHE_PERMISSION = `${CACHE_HEADER}: 60\r\n`;
const INVITATION = `${OBSERVATIONS_HEADER}: 1\r\n`;

let date = { second: 0, header: '' };

function dateHeader(): string {
  const second = Math.floor(Date.now() / 1000);
  if (second !== date.second) date = { second, header: `date: ${new Date(second * 1000).toUTCString()}\r\n` };
  return date.header;
}

function httpResponseOf({ status, body, model }: Reply, mayCache: boolean): string {
  const optional =
    (status === 503 ? 'retry-after: 1\r\n' : '') + (mayCache ? CACHE_PERMISSION : '') + (model ? INVITATION : '');
  const content = `content-type: application/json; charset=utf-8\r\ncontent-length: ${Buffer.byteLength(body)}\r\n`;
  return `HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${dateHeader()}${optional}${content}\r\n${body}`;
}

class DirectConnection {
  /** Whether the client was told that it may reuse replies. */
  isCaching = false;
  readonly #socket: Socket;
  readonly #service: Service;
  readonly #heads: HeadReader;
  readonly #timeoutMs: number;
  readonly #handOver: () => void;
  /** A request whose body has not all come. */
  #partial?: { readonly head: RequestHead; readonly chunks: Buffer[]; readonly timer: NodeJS.Timeout; size: number };
  #answering = false;
  #ending = false;

  constructor(socket: Socket, service: Service, timeoutMs: number, handOver: () => void) {
    this.#socket = socket;
    this.#service = service;
    this.#heads = new HeadReader(service);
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
      this.#read(chunk, this.#heads.read(chunk));
      return;
    }
    partial.chunks.push(chunk);
    partial.size += chunk.length;
    if (partial.size < partial.head.bodyEnd) return;
    clearTimeout(partial.timer);
    this.#partial = undefined;
    this.#read(Buffer.concat(partial.chunks), partial.head);
  };

  #read(bytes: Buffer, head: RequestHead | undefined): void {
    if (head?.bodyEnd === bytes.length) this.#answer(head, bytes.toString('utf8', head.bodyStart));
    else if (head && head.bodyEnd > bytes.length) {
      const timer = setTimeout(this.#destroy, this.#timeoutMs).unref();
      this.#partial = { head, chunks: [bytes], timer, size: bytes.length };
    } else {
      this.#socket.pause().off('data', this.#onData).off('end', this.#onEnd).off('error', this.#destroy);
      this.#socket.unshift(bytes);
      this.#handOver();
      this.#socket.resume();
    }
  }

  /** Nothing more is read until the reply has gone, which keeps replies in order and bounds what is buffered. */
  #answer({ route, isWarmUp, asksToCache }: RequestHead, body: string): void {
    const socket = this.#socket;
    const { dispatcher, guard, learning } = this.#service;
    this.isCaching ||= asksToCache && dispatcher.repeatsReplies;
    const start = performance.now();
    const finish = (reply: Reply): void => {
      this.#answering = false;
      if (!socket.write(httpResponseOf(reply, this.isCaching))) socket.pause().once('drain', () => socket.resume());
      else if (socket.isPaused()) socket.resume();
      if (route === 'estimate' && !isWarmUp) this.#service.record(reply, body, performance.now() - start);
      if (this.#ending) this.end();
    };
    if (route === 'observations') {
      finish(learning.observe(body));
      return;
    }
    const reply = route === 'guard' ? answerGuard(guard, body) : dispatcher.dispatch(route, body, start);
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
  service.dispatcher.onSwap(() => {
    for (const connection of connections.values()) if (connection.isCaching) connection.end();
  });
  app.addHook('preClose', async () => {
    for (const connection of connections.values()) connection.end();
    setTimeout(() => {
      for (const socket of connections.keys()) socket.destroy();
    }, DRAIN_MS).unref();
  });
}
