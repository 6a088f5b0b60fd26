/** What the planning benchmarks share: a workload, a server that holds its data, and a model. */
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import type pg from 'pg';
import { loadDataFolder } from '../../services/harness/data-folder.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { readWorkload } from '../../services/query/workload/read.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import type { Random } from '../../services/support/random.js';
import { trainModel } from './served-database.js';

export const WORKLOAD_OPTIONS = {
  db: { type: 'string' },
  workload: { type: 'string' },
  model: { type: 'string', default: 'synopsis' },
} as const;

export interface PlanningWorkload {
  readonly url: string;
  readonly model: string;
  readonly statements: readonly string[];
  /** A path for the daemon's socket that the server's account can reach. */
  readonly socket: string;
}

export interface Planned {
  readonly ms: number;
  /** EXPLAIN's group, unless the mode is off. */
  readonly rowcast?: { Used: boolean; Outcome: string; Counts: number; Requests: number; Time: number };
}

/** Without --db it loads the data folder into a throwaway server. --model is a file, or a kind to train. */
export async function withWorkload(
  flags: { readonly db?: string; readonly workload?: string; readonly model: string },
  data: string | undefined,
  work: (workload: PlanningWorkload) => Promise<void>,
): Promise<void> {
  if (!data && !(flags.db && flags.workload)) throw new Error('Give a data folder, or --db and --workload.');
  const { statements } = await readWorkload(flags.workload ?? join(data as string, 'test.sql'));
  const server = flags.db ? undefined : await startLocalServer({ extension: true });
  try {
    const url = flags.db ?? ((await server?.createDatabase('data')) as string);
    if (server) await loadDataFolder(data as string, url);
    await inOpenFolder(async (folder) => {
      const training = ['--kind', flags.model, ...(data ? ['--workload', join(data, 'train.sql')] : [])];
      const model = existsSync(flags.model) ? flags.model : await trainModel(url, join(folder, 'model'), training);
      await work({ url, model, statements: statements.map(({ sql }) => sql), socket: join(folder, 'socket') });
    });
  } finally {
    await server?.stop();
  }
}

export async function plan(client: pg.Client, sql: string): Promise<Planned> {
  const [explained] = (await client.query(`EXPLAIN (SUMMARY, FORMAT JSON) ${sql}`)).rows[0]['QUERY PLAN'];
  return { ms: explained['Planning Time'], rowcast: explained.Rowcast };
}

/** Moves each time by up to a day and each whole-number upper bound by up to 2. */
export function withNewConstants(sql: string, random: Random): string {
  const moved = (time: string): string =>
    new Date(Date.parse(`${time}Z`) + 1000 * random.below(86_400)).toISOString().slice(0, 19).replace('T', ' ');
  return sql
    .replace(/\d{4}-\d\d-\d\d \d\d:\d\d:\d\d/g, moved)
    .replace(/<= (\d+)\b(?!\.)/g, (_, bound) => `<= ${Number(bound) + random.below(3)}`);
}
