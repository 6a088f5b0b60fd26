/** CPU time from Linux's /proc. A parent's figures take in those of its children as they end, so none is missed. */
import { readdirSync, readFileSync } from 'node:fs';
import type pg from 'pg';
import { attempt } from '../../../trainer/database/connection.js';

/** USER_HZ is 100 on every architecture that PostgreSQL runs on. */
const TICK_MS = 10;
const READ_ATTEMPTS = 5;

interface Process {
  readonly pid: number;
  readonly parent: number;
  readonly ownTicks: number;
  readonly endedChildrenTicks: number;
}

function parseStat(stat: string): Process {
  const fields = stat
    .slice(stat.lastIndexOf(') ') + 2)
    .split(' ')
    .map(Number);
  const [pid, parent] = [Number.parseInt(stat, 10), fields[1]];
  return { pid, parent, ownTicks: fields[11] + fields[12], endedChildrenTicks: fields[13] + fields[14] };
}

function familyMs(processes: readonly Process[], root: Process): number {
  const children = processes.filter(({ parent }) => parent === root.pid);
  const own = TICK_MS * (root.ownTicks + root.endedChildrenTicks);
  return children.reduce((sum, child) => sum + familyMs(processes, child), own);
}

/** What a process of this machine and all its descendants have used; undefined without /proc. */
export function processCpuMs(pid: number): number | undefined {
  if (process.platform !== 'linux') return undefined;
  const processes = readdirSync('/proc').flatMap((name) => {
    try {
      return /^\d+$/.test(name) ? [parseStat(readFileSync(`/proc/${name}/stat`, 'utf8'))] : [];
    } catch {
      return [];
    }
  });
  const root = processes.find((one) => one.pid === pid);
  return root && familyMs(processes, root);
}

const STAT = "SELECT pg_read_file('/proc/' || $1 || '/stat', 0, 1000) AS stat";
const ALL_STATS = `SELECT stat FROM (
    SELECT pg_read_file('/proc/' || name || '/stat', 0, 1000, true) AS stat FROM pg_ls_dir('/proc') name WHERE name ~ '^[0-9]+$'
  ) s WHERE stat <> ''`;

/**
 * What the server has used since its start: backends, parallel workers and background workers, running or ended.
 * The server reads its own /proc, so it may be on another machine. Undefined unless the role may read files.
 */
export async function serverCpuMs(client: pg.Client): Promise<number | undefined> {
  const read = async (sql: string, ...values: unknown[]): Promise<Process[]> =>
    (await client.query<{ stat: string }>(sql, values)).rows.map(({ stat }) => parseStat(stat));
  for (let tries = 0; tries < READ_ATTEMPTS; tries++) {
    const ms = await attempt(client, async () => {
      const [{ parent }] = await read(STAT, 'self');
      const [[before], processes, [after]] = [
        await read(STAT, parent),
        await read(ALL_STATS),
        await read(STAT, parent),
      ];
      // A child that ended meanwhile may have been counted twice, or not at all.
      return before.endedChildrenTicks === after.endedChildrenTicks ? familyMs(processes, after) : undefined;
    });
    if (typeof ms === 'number') return ms;
  }
  return undefined;
}
