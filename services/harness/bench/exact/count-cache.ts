/** Exact counts on disk. A key names a sub-plan and the contents of its tables, so a count is never stale. */
import { appendFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { messageOf } from '../../../support/errors.js';

/** A line that a crash cut short lacks its semicolon. */
const ENTRY = /([0-9a-f]{64}) ([\d.e+]+);$/gm;

export class CountCache {
  private readonly counts = new Map<string, number>();
  private isWritable = true;

  constructor(
    private readonly path: string,
    private readonly progress: (message: string) => void,
  ) {
    const text = existsSync(path) ? readFileSync(path, 'latin1') : '';
    for (const [, key, rows] of text.matchAll(ENTRY)) this.counts.set(key, Number(rows));
  }

  get(key: string): number | undefined {
    return this.counts.get(key);
  }

  set(key: string, rows: number): void {
    this.counts.set(key, rows);
    if (!this.isWritable) return;
    try {
      mkdirSync(dirname(this.path), { recursive: true });
      appendFileSync(this.path, `${key} ${rows};\n`, { mode: 0o600 });
    } catch (error) {
      this.isWritable = false;
      this.progress(`Exact counts will not be cached (${messageOf(error)}). Set ROWCAST_CACHE to a writable folder.`);
    }
  }
}
