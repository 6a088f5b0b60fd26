/** What starts the daemon and keeps it running. */
import { extname } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Journal } from './journal.js';
import { pathsOf } from './journal.js';

export interface Manager {
  /** Completes "Start the daemon ...". */
  readonly description: string;
  /** Where a person reads the log. */
  readonly logPlace: string;
  /** False if the daemon would not come back as `restart` leaves it. */
  isInstalled(): boolean;
  restart(): Promise<void>;
  remove(): Promise<void>;
  /** The last lines of the log. */
  recentLog(): string[];
}

/** This very program, so that the daemon is of the same version and needs no PATH. */
export function rowcastCommand(): string[] {
  const extension = extname(import.meta.url);
  const main = fileURLToPath(new URL(`../../cli/main${extension}`, import.meta.url));
  return [process.execPath, ...(extension === '.ts' ? ['--import', 'tsx'] : []), main];
}

export const serveCommand = (journal: Journal): string[] => [
  ...rowcastCommand(),
  'serve',
  '--config',
  pathsOf(journal).config,
];
