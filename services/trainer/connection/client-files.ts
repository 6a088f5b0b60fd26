/** libpq's service files and password file. */
import { readFileSync, statSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { UsageError } from '../../support/errors.js';
import type { Parameters } from './keywords.js';
import { isKeyword, isWithoutEffect } from './keywords.js';

/** Where builds of libpq keep the system's service file: Debian's, Red Hat's, Alpine's and the source's default. */
const SYSTEM_FOLDERS = [
  '/etc/postgresql-common',
  '/etc/sysconfig/pgsql',
  '/etc',
  '/etc/postgresql',
  '/usr/local/etc/postgresql',
  '/usr/local/pgsql/etc',
];
const FIELD = String.raw`((?:[^:\\]|\\.)*)`;
const PASSWORD_LINE = new RegExp(`^${Array(5).fill(FIELD).join(':')}`);
const GROUP_OR_WORLD = 0o077;

/** Empty for an account that has no home, so that its files are simply not found. */
export function homeFile(...parts: string[]): string {
  try {
    return join(homedir(), ...parts);
  } catch {
    return '';
  }
}

/** A file that cannot be read counts as empty, as in libpq. */
function linesOf(path: string): string[] {
  try {
    return new TextDecoder().decode(readFileSync(path)).split(/\r?\n/);
  } catch {
    return [];
  }
}

function readSection(path: string, service: string): Parameters | undefined {
  const lines = linesOf(path).map((line) => line.trim());
  const start = lines.findIndex((line) => line.startsWith(`[${service}]`));
  if (start < 0) return undefined;
  const parameters: Record<string, string> = {};
  for (let at = start + 1; at < lines.length && !lines[at].startsWith('['); at++) {
    if (lines[at] === '' || lines[at].startsWith('#')) continue;
    const [, name = '', value] = /^(\w+)\s*=(.*)$/.exec(lines[at]) ?? [];
    if (isKeyword(name) && name !== 'service')
      parameters[name] ??= lines[at][name.length] === '=' ? value : value.trim();
    else if (!isWithoutEffect(name)) {
      throw new UsageError(`${path}, line ${at + 1}: write a connection keyword and its value, such as dbname=shop.`);
    }
  }
  return parameters;
}

/** The user's own file comes before the system's. */
export function readService(service: string, ownFile = homeFile('.pg_service.conf')): Parameters {
  const folders = process.env.PGSYSCONFDIR ? [process.env.PGSYSCONFDIR] : SYSTEM_FOLDERS;
  for (const path of [ownFile, ...folders.map((folder) => join(folder, 'pg_service.conf'))]) {
    const parameters = readSection(path, service);
    if (parameters) return parameters;
  }
  throw new UsageError(`The service "${service}" is not defined. Add [${service}] to ${ownFile}, or check PGSERVICE.`);
}

export interface Login {
  /** The names under which the file may list this server. */
  readonly hosts: readonly string[];
  readonly port: number;
  readonly dbname: string;
  readonly user: string;
}

/** The password on the first line that matches. Throws the reason why there is none. */
export function readPassword({ hosts, port, dbname, user }: Login, path: string): string {
  const mode = statSync(path, { throwIfNoEntry: false })?.mode ?? 0;
  if (mode & GROUP_OR_WORLD) throw new Error(`${path} is not used, since others may read it (chmod 600 mends that)`);
  const unescaped = (field: string): string => field.replace(/\\(.)/g, '$1');
  const wanted = [hosts, [String(port)], [dbname], [user]];
  for (const line of linesOf(path)) {
    const fields = PASSWORD_LINE.exec(line)?.slice(1);
    if (fields && wanted.every((names, i) => fields[i] === '*' || names.includes(unescaped(fields[i])))) {
      return unescaped(fields[4]);
    }
  }
  throw new Error(`the server asks for a password, and neither the connection string, PGPASSWORD nor ${path} has one`);
}
