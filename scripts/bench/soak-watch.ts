/** What the soak reads of the daemon that `enable` started: its metrics, and its processes in Linux's /proc. */
import { readdirSync, readFileSync } from 'node:fs';
import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { processCpuMs } from '../../services/harness/bench/stream/cpu.js';
import { pathsOf } from '../../services/operations/enable/journal.js';

/** Empty for a process that has ended. */
function procFile(pid: number | string, name: string): string {
  try {
    return readFileSync(`/proc/${pid}/${name}`, 'utf8');
  } catch {
    return '';
  }
}

/** The fields after the program's name, of which the second is the parent's id. */
const statOf = (pid: number | string): number[] =>
  procFile(pid, 'stat')
    .replace(/^.*\) /s, '')
    .split(' ')
    .map(Number);

function childrenOf(parent: number): number[] {
  return readdirSync('/proc')
    .filter((pid) => /^\d+$/.test(pid) && statOf(pid)[1] === parent)
    .map(Number);
}

/** Of a process and all its descendants, living or ended. */
export const cpuSeconds = (pid: number): number => (processCpuMs(pid) ?? Number.NaN) / 1000;

/** Of one process that is asleep, to the nanosecond. */
export const cpuMilliseconds = (pid: number): number => Number.parseInt(procFile(pid, 'schedstat'), 10) / 1e6;

export function megabytes(pid: number | undefined, field: 'VmRSS' | 'RssAnon' | 'VmHWM'): number {
  return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(procFile(pid ?? 0, 'status'))?.[1]) / 1024;
}

/** The checker is the daemon's long-lived child. A trainer exists only during a refresh. */
export function processesOf(folder: string): {
  supervisor: number;
  daemon: number;
  checker?: number;
  trainer?: number;
} {
  const supervisor = Number(readFileSync(pathsOf({ folder }).pid, 'utf8'));
  const [daemon] = childrenOf(supervisor);
  const children = childrenOf(daemon);
  const [checker, trainer] = ['check', 'refresh'].map((job) =>
    children.find((pid) => procFile(pid, 'cmdline').endsWith(`\0${job}\0`)),
  );
  return { supervisor, daemon, checker, trainer };
}

/** Each series with its value. */
export function readMetrics(socketPath: string): Promise<Map<string, number>> {
  return new Promise((resolve, reject) => {
    get({ socketPath, path: '/metrics', agent: false }, async (reply) => {
      const samples = [...(await text(reply)).matchAll(/^(\w\S*) (\S+)$/gm)];
      resolve(new Map(samples.map(([, series, value]) => [series, Number(value)])));
    }).on('error', reject);
  });
}
