/** Tries a connection string's hosts and their addresses in libpq's order, until one will do. */
import { randomInt } from 'node:crypto';
import { lookup } from 'node:dns/promises';
import pg from 'pg';
import { messageOf, RowcastError } from '../../support/errors.js';
import { Random } from '../../support/random.js';
import type { TlsUse } from './login.js';
import { isSocketFolder, LoginFailure, logIn } from './login.js';
import type { Host, ResolvedParameters } from './parameters.js';

const CANNOT_CONNECT_NOW = '57P03';
/** Each mode's attempts. Every other mode makes one, with TLS. */
const ATTEMPTS: Readonly<Record<string, readonly TlsUse[]>> = {
  disable: ['never'],
  allow: ['never', 'if offered'],
  prefer: ['if offered', 'never'],
};

export interface Connection {
  readonly client: pg.Client;
  /** Parameters that lead to this very server again. */
  readonly parameters: ResolvedParameters;
}

function ordered<T>(items: readonly T[], { load_balance_hosts }: ResolvedParameters): readonly T[] {
  return load_balance_hosts === 'random' ? new Random(randomInt(2 ** 32)).shuffled(items) : items;
}

async function addressesOf(host: Host): Promise<Host[]> {
  if (host.address !== undefined || isSocketFolder(host)) return [host];
  return (await lookup(host.name, { all: true })).map(({ address }) => ({ ...host, address }));
}

async function isWanted(client: pg.Client, wanted: string): Promise<boolean> {
  if (wanted === 'any') return true;
  const { rows } = await client.query(
    "SELECT pg_catalog.pg_is_in_recovery() AS standby, pg_catalog.current_setting('transaction_read_only') AS mode",
  );
  const states = [rows[0].standby ? 'standby' : 'primary', rows[0].mode === 'on' ? 'read-only' : 'read-write'];
  return states.includes(wanted);
}

class HostSearch {
  /** Each host that was tried, with what went wrong there. */
  private readonly faults = new Map<string, Set<string>>();

  constructor(private readonly parameters: ResolvedParameters) {}

  private note({ name, port }: Host, fault: unknown): void {
    const place = `${name}:${port}`;
    this.faults.set(place, (this.faults.get(place) ?? new Set<string>()).add(messageOf(fault).trim()));
  }

  failure(): RowcastError {
    const { dbname, user } = this.parameters;
    const places = [...this.faults].map(([place, faults]) => `at ${place} as ${user}: ${[...faults].join('; then ')}`);
    return new RowcastError(
      `Cannot connect to database "${dbname}" ${places.join('; nor ')}. ` +
        'Check --db or the PG* variables, and that the server is running.',
    );
  }

  /** Undefined if the next address should be tried. As in libpq, a server that refuses the login ends the search. */
  private async tryAddress(host: Host): Promise<pg.Client | undefined> {
    const attempts = isSocketFolder(host) ? ATTEMPTS.disable : (ATTEMPTS[this.parameters.sslmode] ?? ['always']);
    for (const use of attempts) {
      const result = await logIn(host, this.parameters, use).catch((failure: LoginFailure) => failure);
      if (!(result instanceof LoginFailure)) return result;
      const { cause, wasReached, usedTls } = result;
      this.note(host, cause);
      const code = cause instanceof pg.DatabaseError ? cause.code : undefined;
      if (!wasReached || code === CANNOT_CONNECT_NOW) return undefined;
      // The other transport can help only with TLS itself or with the rules of access, which are class 28.
      if ((use === 'if offered' && !usedTls) || (code !== undefined && !code.startsWith('28'))) break;
    }
    throw this.failure();
  }

  async find(wanted: string): Promise<Connection | undefined> {
    for (const named of ordered(this.parameters.hosts, this.parameters)) {
      const addresses = await addressesOf(named).catch((error) => this.note(named, error));
      for (const host of ordered(addresses ?? [], this.parameters)) {
        const client = await this.tryAddress(host);
        if (!client) continue;
        if (await isWanted(client, wanted).catch((error) => this.note(host, error))) {
          return { client, parameters: { ...this.parameters, hosts: [host], target_session_attrs: 'any' } };
        }
        await client.end();
        this.note(host, `the server is not ${wanted}, as target_session_attrs demands`);
        break;
      }
    }
    return undefined;
  }
}

export async function openConnection(parameters: ResolvedParameters): Promise<Connection> {
  const search = new HostSearch(parameters);
  const { target_session_attrs: wanted = 'any' } = parameters;
  for (const pass of wanted.startsWith('prefer-') ? [wanted.slice('prefer-'.length), 'any'] : [wanted]) {
    const connection = await search.find(pass);
    if (connection) return connection;
  }
  throw search.failure();
}
