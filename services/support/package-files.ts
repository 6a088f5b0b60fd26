import { readFileSync } from 'node:fs';
import { homedir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

/** A path inside the installed package. This file is two folders deep both as source and as built. */
export function packagePath(...parts: string[]): string {
  return join(fileURLToPath(new URL('../..', import.meta.url)), ...parts);
}

export function packageVersion(): string {
  return (JSON.parse(readFileSync(packagePath('package.json'), 'utf8')) as { version: string }).version;
}

/** Where things that can be made again are kept: compiled kernels, fetched data, exact counts. */
export function cachePath(...parts: string[]): string {
  const { ROWCAST_CACHE, XDG_CACHE_HOME } = process.env;
  return join(ROWCAST_CACHE || join(XDG_CACHE_HOME || join(homedir(), '.cache'), 'rowcast'), ...parts);
}
