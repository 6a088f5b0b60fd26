/** One attempt to log in at one address. The socket and its TLS are made here, and node-postgres does the rest. */
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { statSync } from 'node:fs';
import net from 'node:net';
import tls from 'node:tls';
import pg from 'pg';
import { homeFile, readPassword } from './client-files.js';
import type { Host, ResolvedParameters } from './parameters.js';
import { SOCKET_FOLDERS } from './parameters.js';
import { tlsOptions } from './tls.js';

const SSL_REQUEST = Buffer.from([0, 0, 0, 8, 4, 210, 22, 47]);
const DEFAULT_TIMEOUT_SECONDS = 15;
const DEFAULT_KEEPALIVE_SECONDS = 60;
/** node-postgres's events, with the names that `require_auth` has for them. */
const METHODS = {
  authenticationCleartextPassword: 'password',
  authenticationMD5Password: 'md5',
  authenticationSASL: 'scram-sha-256',
};

export type TlsUse = 'never' | 'if offered' | 'always';

export class LoginFailure extends Error {
  constructor(
    override readonly cause: unknown,
    /** Whether a server answered in time. */
    readonly wasReached: boolean,
    readonly usedTls: boolean,
  ) {
    super('The login failed');
  }
}

export function isSocketFolder({ name, address }: Host): boolean {
  return address === undefined && /^[/@]/.test(name);
}

function openSocket(host: Host, { keepalives, keepalives_idle, requirepeer }: ResolvedParameters): net.Socket {
  if (!isSocketFolder(host)) {
    const keepAliveInitialDelay = 1000 * (Number(keepalives_idle) || DEFAULT_KEEPALIVE_SECONDS);
    return net.connect({ host: host.address, port: host.port, keepAlive: keepalives !== '0', keepAliveInitialDelay });
  }
  const path = `${host.name.replace(/^@/, '\0')}/.s.PGSQL.${host.port}`;
  // Node cannot ask for the peer's account, so the socket's owner stands for it.
  if (requirepeer && statSync(path).uid !== Number(execFileSync('id', ['-u', '--', requirepeer], { stdio: 'pipe' }))) {
    throw new Error(`the socket does not belong to ${requirepeer}, as requirepeer demands`);
  }
  return net.connect(path);
}

async function offersTls(socket: net.Socket): Promise<boolean> {
  socket.write(SSL_REQUEST);
  const [reply] = await Promise.race([once(socket, 'data'), once(socket, 'close')]);
  // Anything beyond the one letter was sent in the clear, and must not be taken for the server's.
  if (String(reply) === 'S' || String(reply) === 'N') return String(reply) === 'S';
  throw new Error('the reply to the request for TLS is not that of a PostgreSQL server with room for a connection');
}

function startupParameters(parameters: ResolvedParameters): Record<string, string> {
  const all = {
    user: parameters.user,
    database: parameters.dbname,
    application_name: parameters.application_name ?? parameters.fallback_application_name ?? 'rowcast',
    options: parameters.options,
    replication: parameters.replication,
    datestyle: process.env.PGDATESTYLE,
    timezone: process.env.PGTZ,
    geqo: process.env.PGGEQO,
  };
  return Object.fromEntries(Object.entries(all).filter((entry): entry is [string, string] => Boolean(entry[1])));
}

function checkMethod(
  method: string,
  bindsChannel: boolean,
  { require_auth, channel_binding }: ResolvedParameters,
): void {
  if (channel_binding === 'require' && !bindsChannel) {
    throw new Error('channel_binding=require needs SCRAM over TLS, which the server did not ask for');
  }
  const listed = require_auth?.split(',');
  if (listed && !(listed[0].startsWith('!') ? !listed.includes(`!${method}`) : listed.includes(method))) {
    throw new Error(`the server asked for the authentication method "${method}", which require_auth does not allow`);
  }
}

async function authenticate(socket: net.Socket, host: Host, parameters: ResolvedParameters): Promise<pg.Client> {
  const { user, dbname, password, passfile = homeFile('.pgpass') } = parameters;
  const hosts = SOCKET_FOLDERS.includes(host.name) ? [host.name, 'localhost'] : [host.name];
  let [method, bindsChannel] = ['none', false];
  const client = new pg.Client({
    user,
    database: dbname,
    host: host.name,
    port: host.port,
    ssl: false,
    sslnegotiation: 'postgres',
    enableChannelBinding: parameters.channel_binding === 'require',
    // node-postgres insists on connecting the socket itself.
    stream: () => Object.assign(socket, { connect: () => process.nextTick(() => socket.emit('connect')) }),
    password: () => {
      checkMethod(method, bindsChannel, parameters);
      return password ?? readPassword({ hosts, port: host.port, dbname, user }, passfile);
    },
  });
  // Its own version would consult the environment again, over what the connection string says.
  Object.assign(client, { getStartupConf: () => startupParameters(parameters) });
  for (const [event, name] of Object.entries(METHODS)) {
    client.connection.on(event, ({ mechanisms }: { mechanisms?: string[] }) => {
      method = name;
      bindsChannel = socket instanceof tls.TLSSocket && Boolean(mechanisms?.includes('SCRAM-SHA-256-PLUS'));
    });
  }
  let hasProvedItself = false;
  client.connection.once('authenticationSASLFinal', () => {
    hasProvedItself = true;
  });
  // A lost connection also fails the query in flight, which is where it is reported.
  client.on('error', () => {});
  await client.connect();
  checkMethod(
    method === 'scram-sha-256' && !hasProvedItself ? 'none' : method,
    bindsChannel && hasProvedItself,
    parameters,
  );
  return client;
}

/** `host` has its address, or is a socket's folder. Throws a LoginFailure. */
export async function logIn(host: Host, parameters: ResolvedParameters, use: TlsUse): Promise<pg.Client> {
  let socket: net.Socket | undefined;
  let [wasReached, usedTls] = [false, false];
  const seconds = Number(parameters.connect_timeout ?? DEFAULT_TIMEOUT_SECONDS);
  const giveUp = (): void => {
    wasReached = false;
    socket?.destroy(new Error(`no answer came within ${seconds} s`));
  };
  const timer = seconds > 0 ? setTimeout(giveUp, Math.min(1000 * seconds, 2 ** 31 - 1)) : undefined;
  try {
    socket = openSocket(host, parameters).on('error', () => {});
    await once(socket, 'connect');
    wasReached = true;
    usedTls = use !== 'never' && (parameters.sslnegotiation === 'direct' || (await offersTls(socket)));
    if (usedTls) {
      socket = tls.connect({ socket, ...tlsOptions(parameters, host.name) }).on('error', () => {});
      await once(socket, 'secureConnect');
    } else if (use === 'always') throw new Error(`the server has no TLS, and sslmode is ${parameters.sslmode}`);
    return await authenticate(socket, host, parameters);
  } catch (error) {
    socket?.destroy();
    throw new LoginFailure(error, wasReached, usedTls);
  } finally {
    clearTimeout(timer);
  }
}
