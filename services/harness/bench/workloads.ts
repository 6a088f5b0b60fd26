import { basename, resolve } from 'node:path';
import { describeUnbound } from '../../query/workload/parameters.js';
import { readWorkload } from '../../query/workload/read.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import { Random } from '../../support/random.js';
import { readScenario } from '../scenario-folder.js';
import type { WorkloadName } from './records.js';

const SCENARIO_QUERIES = 30;
const LISTED = 10;
const HOW_TO_GET_VALUES =
  'pg_stat_statements keeps none, but a log under log_min_duration_statement does. A psql variable needs a \\set line.';
const SPLITS = ['in-distribution', 'ood'] as const;

export interface Workload {
  readonly name: WorkloadName;
  readonly statements: readonly { readonly sql: string; readonly line: number }[];
  /** The queries that this workload's models are trained on. */
  readonly training?: string;
}

export interface WorkloadOptions {
  readonly workloads?: readonly string[];
  readonly scenarios?: readonly string[];
  /** Only so many statements of each file, drawn by the seed. */
  readonly queries?: number;
  readonly seed: number;
  readonly progress: (message: string) => void;
}

/** Each path's last part, or the whole path where that would not tell two apart. */
function shortNames(paths: readonly string[]): string[] {
  const twice = paths.find((path, i) => paths.findIndex((other) => resolve(other) === resolve(path)) !== i);
  if (twice) throw new UsageError(`${twice} is named twice. Name it once; --repeats sets how often it runs.`);
  const names = paths.map((path) => basename(resolve(path)));
  return names.map((name, i) => (names.indexOf(name) === names.lastIndexOf(name) ? name : paths[i]));
}

export async function readWorkloads(options: WorkloadOptions): Promise<Workload[]> {
  const { workloads = [], scenarios = [], queries, seed, progress } = options;
  const files = [
    ...shortNames(scenarios).flatMap((scenario, i) => {
      const parts = readScenario(scenarios[i]).files;
      return SPLITS.map((split) => ({
        path: parts[split],
        most: queries ?? SCENARIO_QUERIES,
        name: { workload: `${scenario}/${split}`, scenario, split },
        training: parts.train,
      }));
    }),
    ...shortNames(workloads).map((workload, i) => ({ path: workloads[i], most: queries, name: { workload } })),
  ];
  if (files.length === 0) throw new UsageError('Name what to replay, with --workload FILE or --scenario FOLDER.');
  const read: Workload[] = [];
  for (const { path, most, ...workload } of files) {
    const { statements: all, problems } = await readWorkload(path);
    for (const { line, reason } of problems) progress(`${path}:${line}: left out: ${reason}`);
    const statements = all.filter(({ unbound }) => !unbound);
    const lacking = all.filter(({ unbound }) => unbound);
    for (const { line, unbound = [] } of lacking.slice(0, LISTED))
      progress(`${path}:${line}: left out: ${describeUnbound(unbound)}`);
    if (lacking.length > 0) {
      const advice = `${lacking.length} of ${all.length} statements in ${path} cannot be run without values. ${HOW_TO_GET_VALUES}`;
      if (statements.length === 0) throw new RowcastError(advice);
      progress(advice);
    }
    if (statements.length === 0) throw new RowcastError(`${path} holds no statement to replay.`);
    const drawn = new Set(new Random(seed, 'statements').shuffled(statements).slice(0, most));
    const kept = statements.filter((statement) => drawn.has(statement));
    read.push({ ...workload, statements: kept.map(({ sql, line }) => ({ sql, line })) });
  }
  return read;
}
