/** Completes a connection string as libpq does: from the service that it names, the environment, and defaults. */
import { existsSync } from 'node:fs';
import { userInfo } from 'node:os';
import { UsageError } from '../../support/errors.js';
import { readService } from './client-files.js';
import { parseConnectionString } from './connection-string.js';
import { debianClusterPort } from './debian-cluster.js';
import type { Keyword, Parameters } from './keywords.js';
import { KEYWORDS } from './keywords.js';

const DEFAULT_PORT = 5432;
/** Where builds of PostgreSQL put their sockets. */
export const SOCKET_FOLDERS = ['/var/run/postgresql', '/run/postgresql', '/tmp'];
const TLS_VERSIONS = ['TLSv1', 'TLSv1.1', 'TLSv1.2', 'TLSv1.3'];

/** A misspelt value must not fall back to a weaker default. `no-verify` is node-postgres's. */
const CHOICES: { readonly [keyword in Keyword]?: readonly string[] } = {
  sslmode: ['disable', 'allow', 'prefer', 'require', 'verify-ca', 'verify-full', 'no-verify'],
  sslnegotiation: ['postgres', 'direct'],
  sslcertmode: ['disable', 'allow', 'require'],
  ssl_min_protocol_version: TLS_VERSIONS,
  ssl_max_protocol_version: TLS_VERSIONS,
  channel_binding: ['disable', 'prefer', 'require'],
  gssencmode: ['disable', 'prefer'],
  target_session_attrs: ['any', 'read-write', 'read-only', 'primary', 'standby', 'prefer-standby', 'prefer-primary'],
  load_balance_hosts: ['disable', 'random'],
};

export interface Host {
  /** A host's name or address, or a socket's folder. Certificates and the password file are matched with it. */
  readonly name: string;
  /** From `hostaddr`, in place of a look-up. */
  readonly address?: string;
  readonly port: number;
}

export type ResolvedParameters = Parameters & {
  readonly user: string;
  readonly dbname: string;
  readonly sslmode: string;
  readonly hosts: readonly Host[];
};

function accountName(): string {
  try {
    return userInfo().username;
  } catch {
    if (process.env.USER) return process.env.USER;
    throw new UsageError('This account has no name to connect under. Put a user in the connection string or PGUSER.');
  }
}

function parsePort(text = ''): number {
  if (text.trim() === '') return DEFAULT_PORT;
  if (/^\s*\d+\s*$/.test(text) && Number(text) >= 1 && Number(text) <= 65_535) return Number(text);
  // The text is not shown: an unescaped / in a password makes the password's start look like a port.
  throw new UsageError(
    "The database's port must be a number from 1 to 65535. Check PGPORT, and percent-encode any / in a URL's password.",
  );
}

const socketFolderOf = (port: number): string | undefined =>
  SOCKET_FOLDERS.find((folder) => existsSync(`${folder}/.s.PGSQL.${port}`));

function listHosts({ host, hostaddr, port }: Parameters): Host[] {
  // Listing the clusters starts a program, so a server at the usual port is taken without it.
  if (!host && !hostaddr && (process.env.PGCLUSTER || !socketFolderOf(DEFAULT_PORT))) port ??= debianClusterPort();
  const [names, addresses, ports] = [host, hostaddr, port].map((list) => list?.split(',') ?? []);
  const count = addresses.length || names.length || 1;
  if ((names.length > 0 && names.length !== count) || (ports.length > 1 && ports.length !== count)) {
    throw new UsageError('The lists in host, hostaddr and port differ in length. Give one entry for each host.');
  }
  return Array.from({ length: count }, (_, i) => {
    const port = parsePort(ports[ports.length > 1 ? i : 0]);
    const address = addresses[i] || undefined;
    const name = names[i] || address || socketFolderOf(port);
    return { name: name ?? 'localhost', address, port };
  });
}

function checkValues(parameters: ResolvedParameters): void {
  for (const [keyword, choices] of Object.entries(CHOICES)) {
    const value = parameters[keyword as Keyword];
    if (value !== undefined && !choices.includes(value)) {
      throw new UsageError(`The connection's ${keyword} cannot be "${value}". Give one of: ${choices.join(', ')}.`);
    }
  }
  if (!/^\s*(-?\d+)?\s*$/.test(parameters.connect_timeout ?? '')) {
    throw new UsageError(`The connection's connect_timeout cannot be "${parameters.connect_timeout}". Give seconds.`);
  }
  if (parameters.sslrootcert === 'system' && parameters.sslmode !== 'verify-full') {
    throw new UsageError('Anyone can get a certificate that sslrootcert=system accepts. Use sslmode=verify-full.');
  }
  if (parameters.sslnegotiation === 'direct' && ['disable', 'allow'].includes(parameters.sslmode)) {
    throw new UsageError('sslnegotiation=direct needs TLS. Add sslmode=require.');
  }
}

function defaultSslMode({ sslrootcert, sslnegotiation }: Parameters): string {
  if (sslrootcert === 'system') return 'verify-full';
  return sslnegotiation === 'direct' || process.env.PGREQUIRESSL?.startsWith('1') ? 'require' : 'prefer';
}

export function resolveParameters(db?: string): ResolvedParameters {
  const given = parseConnectionString(db);
  const environment: Parameters = Object.fromEntries(
    Object.entries(KEYWORDS).map(([keyword, variable]) => [keyword, variable && process.env[variable]]),
  );
  const { service, servicefile } = { ...environment, ...given };
  const merged = { ...environment, ...(service ? readService(service, servicefile || undefined) : {}), ...given };
  // An empty value hides the environment's, and then stands for the default.
  const set: Parameters = Object.fromEntries(Object.entries(merged).filter(([, value]) => value));
  const user = set.user ?? accountName();
  const resolved = { user, dbname: user, sslmode: defaultSslMode(set), ...set, hosts: listHosts(set) };
  checkValues(resolved);
  return resolved;
}
