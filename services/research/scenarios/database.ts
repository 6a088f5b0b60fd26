import type pg from 'pg';
import { loadDataFolder, schemaFileOf } from '../../harness/data-folder.js';
import { startLocalServer } from '../../harness/postgres/local-server.js';
import { UsageError } from '../../support/errors.js';
import { inSnapshot } from '../../trainer/database/connection.js';
import { loadGaussian } from './gaussian.js';

export const GAUSSIAN = 'gaussian';

export interface DatabaseChoice {
  /** A URL. Without this or `data`, the PG* variables decide. */
  readonly db?: string;
  /** A data folder, or `gaussian`, to load into a throwaway server. */
  readonly data?: string;
  readonly progress: (message: string) => void;
}

/** Runs `work` in a read-only snapshot of the chosen database. */
export async function inChosenDatabase<T>(
  { db, data, progress }: DatabaseChoice,
  work: (client: pg.Client) => Promise<T>,
): Promise<T> {
  if (data === undefined) return inSnapshot(db, work);
  if (db !== undefined) throw new UsageError('Give --db or --data, not both.');
  if (data !== GAUSSIAN) schemaFileOf(data);
  progress(`Loading ${data} into a throwaway server`);
  const server = await startLocalServer();
  try {
    const url = await server.createDatabase('data');
    await (data === GAUSSIAN ? loadGaussian(url) : loadDataFolder(data, url));
    return await inSnapshot(url, work);
  } finally {
    await server.stop();
  }
}
