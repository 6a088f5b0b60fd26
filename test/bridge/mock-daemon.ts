import { once } from 'node:events';
import type { IncomingHttpHeaders } from 'node:http';
import { createServer } from 'node:http';
import type { AddressInfo, Socket } from 'node:net';
import type { Estimates, Query } from '../../services/query/query.js';
import { tablesIn } from '../../services/query/query.js';
import { subplansOf } from '../../services/query/subplans.js';

/** Counts, or undefined after writing to the socket itself (or to never answer). */
export type Behaviour = (query: Query, socket: Socket) => Estimates | undefined | Promise<Estimates | undefined>;

/** The aliases of a set, sorted: `a b`. */
export function namesOf(query: Query, set: number) {
  return tablesIn(set)
    .map((table) => query.tables[table].alias)
    .sort()
    .join(' ');
}

/** Answers each sub-plan for which `rows` has a number. */
export function answering(rows: Record<string, number> | ((names: string, query: Query) => number | undefined)) {
  return (query: Query): Estimates => ({
    subplans: subplansOf(query).sets.flatMap((tables) => {
      const names = namesOf(query, tables);
      const count = typeof rows === 'function' ? rows(names, query) : rows[names];
      return count === undefined ? [] : [{ tables, rows: count }];
    }),
  });
}

export function httpReply(body: string, status = 200) {
  return `HTTP/1.1 ${status} Any\r\ncontent-length: ${Buffer.byteLength(body)}\r\n\r\n${body}`;
}

/** Sends these bytes and nothing more. */
export function sending(bytes: string, { close = false } = {}): Behaviour {
  return (_, socket) => void (close ? socket.end(bytes) : socket.write(bytes));
}

/** A daemon on a loopback port, or a Unix socket, that records what it is asked. */
export async function startMockDaemon(behaviour: Behaviour = answering({}), listen: number | string = 0) {
  const decoder = new TextDecoder('utf-8', { fatal: true });
  const server = createServer(async (request, response) => {
    const chunks: Buffer[] = [];
    request.on('data', (chunk) => chunks.push(chunk));
    await new Promise((resolve) => request.on('end', resolve));
    const query = JSON.parse(decoder.decode(Buffer.concat(chunks)));
    daemon.requests.push(query);
    daemon.headers = request.headers;
    const estimates = await daemon.behaviour(query, request.socket);
    if (estimates) response.end(JSON.stringify(estimates));
  });
  server.keepAliveTimeout = 0;
  server.on('connection', () => daemon.connections++);
  server.listen(typeof listen === 'string' ? { path: listen, writableAll: true } : { port: listen, host: '127.0.0.1' });
  await once(server, 'listening');
  const { port } = server.address() as AddressInfo;
  const daemon = {
    address: typeof listen === 'string' ? listen : `127.0.0.1:${port}`,
    port,
    behaviour,
    requests: [] as Query[],
    headers: {} as IncomingHttpHeaders,
    connections: 0,
    dropConnections: () => server.closeAllConnections(),
    stop: async () => {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
  return daemon;
}

export type MockDaemon = Awaited<ReturnType<typeof startMockDaemon>>;
