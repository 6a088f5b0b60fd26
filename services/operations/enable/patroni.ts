/** Patroni writes postgresql.conf anew at every change, and pg_hba.conf too if its own configuration has the rules. */
import { dirname, resolve } from 'node:path';
import type { Server } from './server.js';
import { readServerFile } from './server-files.js';

const HEADER = /^# It will be overwritten by Patroni!$/m;

export const isWrittenByPatroni = (server: Server, path: string): boolean =>
  HEADER.test(readServerFile(server, path) ?? '');

/** The file in which a line lasts: postgresql.conf, or under Patroni the base file that it includes first. */
export function lastingConfigFile(server: Server): string {
  const { config_file: config } = server.settings;
  const text = readServerFile(server, config) ?? '';
  const base = HEADER.test(text) ? /^include '(.*)'$/m.exec(text)?.[1] : undefined;
  return base ? resolve(dirname(config), base.replace(/(['\\])\1/g, '$1')) : config;
}
