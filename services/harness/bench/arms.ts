/** An arm is one source of row counts: PostgreSQL's own estimates, a model, exact counts, or the guard's choice. */
import { existsSync, mkdirSync } from 'node:fs';
import { join, parse } from 'node:path';
import type { CountSource } from '../../daemon/http/app.js';
import { importKind } from '../../models/kinds.js';
import type { Model } from '../../models/model.js';
import { loadModel } from '../../models/model.js';
import type { Query } from '../../query/query.js';
import { UsageError } from '../../support/errors.js';
import { trainApart } from '../train-apart.js';
import { AUTO, BASELINE, EXACT } from './records.js';
import type { Target } from './targets.js';
import type { Workload } from './workloads.js';

export interface Arm {
  readonly name: string;
  /** Absent for PostgreSQL's own estimates. */
  readonly source?: CountSource;
  readonly model?: Model;
  /** By statement: the rows of the joins that were counted by running them, as `rowcast.debug_rows` takes them. */
  readonly givenRows?: ReadonlyMap<string, string>;
  /** Runs under `rowcast.mode = auto`. */
  readonly isAuto?: boolean;
}

export interface NamedModel {
  readonly name: string;
  readonly model: Model;
  readonly file: string;
}

/** Each spec is FILE or NAME=FILE. Without a name a model goes by its kind, or if that is shared, by its file. */
export async function loadModels(
  specs: readonly string[],
  kindsToTrain: readonly string[],
  hasAuto = false,
): Promise<NamedModel[]> {
  for (const kind of kindsToTrain) await importKind(kind);
  const loaded = [];
  for (const spec of specs) {
    const named = existsSync(spec) ? null : /^([^=/]+)=(.+)$/s.exec(spec);
    const path = named?.[2] ?? spec;
    loaded.push({ given: named?.[1], path, model: await loadModel(path) });
  }
  const kinds = [...loaded.filter(({ given }) => !given).map(({ model }) => model.kind), ...kindsToTrain];
  const models = loaded.map(({ given, path, model }) => {
    const isOnlyOfKind = kinds.indexOf(model.kind) === kinds.lastIndexOf(model.kind);
    return { name: given ?? (isOnlyOfKind ? model.kind : parse(path).name), model, file: path };
  });
  const names = [BASELINE, EXACT, ...(hasAuto ? [AUTO] : []), ...models.map(({ name }) => name), ...kindsToTrain];
  const twice = names.find((name, i) => names.indexOf(name) !== i);
  if (twice) throw new UsageError(`Two arms would be called "${twice}". Name one with --model NAME=FILE.`);
  return models;
}

/** A restored copy has another cluster identifier and other table and column numbers than the model knows. */
function byNamesAlone(query: Query): Query {
  const tables = query.tables.map((table) => ({ ...table, oid: undefined, columns: undefined }));
  return { ...query, tables, database: undefined };
}

export function modelArm({ name, model }: NamedModel, target: Target): Arm {
  const source = target.copy ? { estimate: (query: Query) => model.estimate(byNamesAlone(query)) } : model;
  return { name, source, model };
}

/** The guard gets its counts from the first model. Without one, it has its other candidates. */
export function autoArm(arms: readonly Arm[]): Arm {
  const { source = { estimate: () => ({ subplans: [] }) }, model } = arms.find((arm) => arm.model) ?? {};
  return { name: AUTO, source, model, isAuto: true };
}

export interface Training {
  /** Holds one run's models, so that a resumed run goes on with the same ones. */
  readonly folder: string;
  readonly seed: number;
  readonly progress: (message: string) => void;
}

/** A scenario's model learns from train.sql alone: generated queries would cover the shift that it is to be tried on. */
export async function trainedModel(
  kind: string,
  target: Target,
  workload: Workload,
  training: Training,
): Promise<NamedModel> {
  const { folder, seed, progress } = training;
  const { scenario } = workload.name;
  const parts = scenario === undefined ? [target.name, kind] : [target.name, scenario, kind];
  const out = join(folder, `${parts.map(encodeURIComponent).join('+')}.rowcast`);
  if (!existsSync(out)) {
    progress(`Training ${out}`);
    mkdirSync(folder, { recursive: true });
    const queries = workload.training === undefined ? {} : { workload: workload.training, generate: 0 };
    await trainApart({ db: target.url, out, kind, seed, ...queries, progress: (message) => progress(`  ${message}`) });
  }
  return { name: kind, model: await loadModel(out), file: out };
}
