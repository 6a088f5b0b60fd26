import { chmodSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Runs `work` with a temporary folder that PostgreSQL's account can enter, for a socket or a model file. */
export async function inOpenFolder<T>(work: (folder: string) => Promise<T>): Promise<T> {
  const folder = mkdtempSync(join(tmpdir(), 'rowcast-'));
  chmodSync(folder, 0o755);
  return work(folder).finally(() => rmSync(folder, { recursive: true }));
}
