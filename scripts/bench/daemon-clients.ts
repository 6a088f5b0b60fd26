/** The servers, requests and client of the daemon's benchmark. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { createInterface } from 'node:readline';
import type { Filter, Query } from '../../services/query/query.js';
import { columnsOf } from '../../services/query/query.js';
import type { Schema, Table } from '../../services/query/schema.js';
import { findColumn, findTable } from '../../services/query/schema.js';
import { formatValue, isQuantity, parseValue } from '../../services/query/values.js';
import { packagePath } from '../../services/support/package-files.js';
import { Random } from '../../services/support/random.js';
import { parseWorkload } from '../../services/trainer/workload-queries.js';

/** Far more than the reply cache holds. */
const DISTINCT_REQUESTS = 20_000;

const BARE_SERVER = `
  const server = require('node:http').createServer((request, reply) => request.resume().on('end', () => reply.end('{}')));
  server.keepAliveTimeout = 0;
  server.listen(0, '127.0.0.1', () =>
    console.error(JSON.stringify({ address: '127.0.0.1:' + server.address().port })));`;

export interface Server {
  readonly url: string;
  stop(): Promise<void>;
}

export interface Client {
  /** The milliseconds until the reply; Infinity if the request was shed. */
  time(body: string): Promise<number>;
  close(): void;
}

/** With `cores`, the process and all its threads are held to that many. */
async function start(args: string[], cores?: number): Promise<Server> {
  if (cores && spawnSync('taskset', ['--version']).error) throw new Error('This needs taskset, from util-linux.');
  const [command, ...rest] = [...(cores ? ['taskset', '-c', `0-${cores - 1}`] : []), process.execPath, ...args];
  const child = spawn(command, rest, { stdio: ['ignore', 'inherit', 'pipe'] });
  const closed = once(child, 'close');
  process.once('exit', () => child.kill()).setMaxListeners(0);
  for await (const line of createInterface({ input: child.stderr })) {
    if (!line.includes('"address"')) continue;
    child.stderr.resume();
    return { url: `http://${JSON.parse(line).address}`, stop: async () => void (child.kill() && (await closed)) };
  }
  throw new Error('The server did not start. Has "npm run build" been run?');
}

export function startBareServer(cores?: number): Promise<Server> {
  return start(['-e', BARE_SERVER], cores);
}

export function startDaemon(model: string, flags: string[], cores?: number): Promise<Server> {
  return start(
    [packagePath('dist', 'cli', 'main.js'), 'serve', '--model', model, '--listen', '127.0.0.1:0', ...flags],
    cores,
  );
}

/** A bare socket, since Node's HTTP client would cost more than what is measured. */
export async function connectTo({ url }: Server): Promise<Client> {
  const { hostname: host, port } = new URL(url);
  const socket = connect({ host, port: Number(port), noDelay: true });
  await once(socket, 'connect');
  return {
    async time(body) {
      const head = `POST /v1/estimate HTTP/1.1\r\nHost: ${host}\r\nContent-Type: application/json`;
      const request = Buffer.from(`${head}\r\nContent-Length: ${Buffer.byteLength(body)}\r\n\r\n${body}`);
      const began = performance.now();
      socket.write(request);
      const [reply] = await once(socket, 'data');
      const took = performance.now() - began;
      if (String(reply).startsWith('HTTP/1.1 503')) return Infinity;
      if (!String(reply).startsWith('HTTP/1.1 200')) throw new Error(`A request failed: ${reply}`);
      return took;
    },
    close: () => socket.destroy(),
  };
}

/** Moves a time by up to a day, and any other bound by up to 2. */
function moved({ predicate }: Filter, table: Table, random: Random): Filter {
  const selectivity = random.next();
  if (predicate.kind !== 'compare' || predicate.op === '=') return { predicate, selectivity };
  const column = findColumn(table, predicate.column);
  const value = column && isQuantity(column) ? parseValue(column, predicate.value) : undefined;
  if (!column || typeof value !== 'number') return { predicate, selectivity };
  const step = column.type.startsWith('timestamp')
    ? 1e6 * random.below(86_400)
    : column.type === 'date'
      ? 0
      : random.below(3);
  return { predicate: { ...predicate, value: formatValue(column, value + step) }, selectivity };
}

function asRequest(query: Query, schema: Schema, random: Random): string {
  const tables = query.tables.map((ref, index) => {
    const table = schema.tables[findTable(schema, ref.name, ref.schema)];
    const joined = query.joins.flatMap(({ left, right }) => [left, right]).filter((side) => side.table === index);
    const names = [
      ...ref.filters.flatMap(({ predicate }) => columnsOf(predicate)),
      ...joined.map((side) => side.column),
    ];
    const columns = table.columns
      .filter(({ name }) => names.includes(name))
      .map(({ name, number, typeOid }) => ({ name, number, typeOid }));
    const filters = ref.filters.map((filter) => moved(filter, table, random));
    return { ...ref, oid: table.oid, tuples: table.rows, rows: 1 + random.below(table.rows), columns, filters };
  });
  const joins = query.joins.map((join) => ({ ...join, selectivity: 0.0001 }));
  return JSON.stringify({ ...query, database: schema.database, tables, joins });
}

/** Endless series of request bodies: with constants that no cache has kept, and the workload over and over. */
export async function requestMaker(path: string, schema: Schema): Promise<Record<'fresh' | 'repeated', () => string>> {
  const random = new Random(1);
  const queries = (await parseWorkload(path, schema)).flatMap(({ query }) => query ?? []);
  const cycle = (count: number): (() => string) => {
    const bodies = Array.from({ length: count }, (_, i) => asRequest(queries[i % queries.length], schema, random));
    let next = 0;
    return () => bodies[next++ % count];
  };
  return { fresh: cycle(DISTINCT_REQUESTS), repeated: cycle(queries.length) };
}
