/** Reads and writes what psql takes as a database: a URL, keyword=value pairs, or a bare name. */
import { UsageError } from '../../support/errors.js';
import type { Parameters } from './keywords.js';
import { isKeyword, isWithoutEffect } from './keywords.js';

type Pair = [name: string, value: string];

const URL_PREFIX = /^postgres(?:ql)?:\/\//;
const HOST_AND_PORT = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(.*))?$/;
const KEYWORD_PAIR = /\s*([^=\s]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))\s*/sy;
/** Parameters that node-postgres reads from a URL and sends to the server as settings. */
const SERVER_SETTINGS = ['statement_timeout', 'lock_timeout', 'idle_in_transaction_session_timeout'];
/** The values of `ssl=` that JDBC's and node-postgres's URLs have, as values of sslmode. */
const SSL_SWITCH = new Map([
  ['true', 'require'],
  ['1', 'require'],
  ['no-verify', 'no-verify'],
  ['false', 'disable'],
  ['0', 'disable'],
]);

/** A % that starts no escape stands for itself. */
function percentDecoded(text: string): string {
  return text.replace(/(?:%[0-9a-f]{2})+/gi, (escapes) => Buffer.from(escapes.replaceAll('%', ''), 'hex').toString());
}

function splitOnce(text: string, separator: string): [before: string, after: string] {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ''] : [text.slice(0, at), text.slice(at + 1)];
}

/** Where the user and password end, or -1. A password may hold an unescaped @ or ?, and a parameter an @. */
function endOfCredentials(rest: string): number {
  const [beforePath] = splitOnce(rest, '/');
  const query = beforePath.search(/\?\w+=/);
  return (query < 0 ? beforePath : beforePath.slice(0, query)).lastIndexOf('@');
}

function pairsOfUrl(url: string): Pair[] {
  const rest = url.replace(URL_PREFIX, '');
  const at = endOfCredentials(rest);
  const [user, password] = splitOnce(rest.slice(0, Math.max(0, at)), ':');
  const [location, query] = splitOnce(rest.slice(at + 1), '?');
  const [hostList, dbname] = splitOnce(location, '/');
  const hosts = hostList.split(',').map((text) => {
    const match = HOST_AND_PORT.exec(text);
    if (!match) throw new UsageError('The database URL has a stray [ or ]. Write an IPv6 address as [::1]:5432.');
    return { host: match[1] ?? match[2], port: match[3] ?? '' };
  });
  const [host, port] = [hosts.map((each) => each.host).join(), hosts.map((each) => each.port).join()];
  const parts = Object.entries({ user, password, host, port, dbname }).filter(([, value]) => value !== '');
  const parameters = query.split('&').map((parameter): Pair => {
    const [name, value] = splitOnce(parameter, '=');
    // URLSearchParams writes a space as +, which no server would accept straight after -c.
    return [name, name === 'options' && value.includes('-c+') ? value.replaceAll('+', ' ') : value];
  });
  return [...parts, ...parameters].map(([name, value]) => [percentDecoded(name), percentDecoded(value)]);
}

function pairsOfKeywords(text: string): Pair[] {
  const pairs: Pair[] = [];
  for (KEYWORD_PAIR.lastIndex = 0; KEYWORD_PAIR.lastIndex < text.length; ) {
    const match = KEYWORD_PAIR.exec(text);
    // The text itself is not shown, since it may hold a password.
    if (!match || match[1].includes('://')) {
      const where = pairs.length > 0 ? `after ${pairs[pairs.length - 1][0]}=` : 'at its start';
      throw new UsageError(
        `The connection string cannot be read ${where}. Write it as postgres://user@host:5432/name or as ` +
          "host=h dbname=name, with 'quotes' around a value that holds a space.",
      );
    }
    const [, name, quoted, plain] = match;
    if (!isKeyword(name) && !isWithoutEffect(name) && name !== 'requiressl') {
      throw new UsageError(`The connection string has the unknown keyword "${name}". Check its spelling.`);
    }
    pairs.push([name, (quoted ?? plain).replace(/\\(.)/gs, '$1')]);
  }
  return pairs;
}

function pairsOf(db: string): Pair[] {
  if (URL_PREFIX.test(db)) return pairsOfUrl(db);
  if (db.includes('=')) return pairsOfKeywords(db);
  if (/^[a-z][\w+.:-]*:\/\//i.test(db)) {
    throw new UsageError('A database URL must start with postgres:// or postgresql://.');
  }
  return db === '' ? [] : [['dbname', db]];
}

/** What the string itself says. A URL may carry other programs' parameters, such as Prisma's `schema`. */
export function parseConnectionString(db = ''): Parameters {
  const parameters: Record<string, string | undefined> = {};
  const settings: string[] = [];
  for (const [name, value] of pairsOf(db)) {
    if (isKeyword(name)) parameters[name] = value;
    else if (name === 'ssl' && SSL_SWITCH.has(value)) parameters.sslmode ??= SSL_SWITCH.get(value);
    else if (name === 'requiressl') parameters.sslmode = value.startsWith('1') ? 'require' : 'prefer';
    else if (SERVER_SETTINGS.includes(name) && /^\d+$/.test(value)) settings.push(`-c ${name}=${value}`);
  }
  if (settings.length > 0) parameters.options = [parameters.options ?? process.env.PGOPTIONS, ...settings].join(' ');
  return parameters;
}

/** The same connection with some parameters replaced, or with `undefined` removed, as a string that psql takes too. */
export function withParameters(db: string | undefined, changes: Parameters): string {
  const quote = (value: string): string => (/^[^\s'\\]+$/.test(value) ? value : `'${value.replace(/['\\]/g, '\\$&')}'`);
  return Object.entries({ ...parseConnectionString(db), ...changes })
    .flatMap(([name, value]) => (value === undefined ? [] : `${name}=${quote(value)}`))
    .join(' ');
}

/** The same server and role, and another database. */
export function withDatabase(db: string | undefined, name: string): string {
  return withParameters(db, { dbname: name });
}

/** For logs and files. */
export function withoutPassword(db: string | undefined): string {
  return withParameters(db, { password: undefined, sslpassword: undefined });
}
