/** Scores PostgreSQL, model files and freshly trained kinds on a scenario or on plain workloads. */
import { basename } from 'node:path';
import type pg from 'pg';
import { readScenario } from '../../harness/scenario-folder.js';
import type { Settings, TrainingQueries } from '../../models/estimator.js';
import { importKind } from '../../models/kinds.js';
import { loadModel } from '../../models/model.js';
import { writeModelFile } from '../../models/model-file.js';
import { toBlock } from '../../query/to-block.js';
import { UsageError } from '../../support/errors.js';
import { fitModel } from '../../trainer/fit.js';
import type { Counter } from '../../trainer/labels/counter.js';
import { prepareQueries } from '../../trainer/queries/prepare.js';
import { resolveSettings } from '../../trainer/settings.js';
import type { DatabaseChoice } from '../scenarios/database.js';
import { inChosenDatabase } from '../scenarios/database.js';
import { readSchemaWith } from '../scenarios/schema.js';
import { createStudyCounter } from '../star-counter.js';
import type { Evaluation, ModelScores } from './evaluation.js';
import { EVALUATION_FORMAT, EVALUATION_VERSION } from './evaluation.js';
import type { TestSetOptions } from './test-set.js';
import { readTestSet, scoreModel, scorePostgres } from './test-set.js';

export interface KindChoice {
  readonly name: string;
  readonly kind: string;
  readonly settings: Settings;
}

export interface EvaluatorOptions extends TestSetOptions {
  readonly name: string;
  /** The workload that kinds are trained on, and how many queries are generated beside it. */
  readonly train?: string;
  readonly generate?: number;
  /** A counter of the same snapshot, which may already hold the tables. */
  readonly counter?: Counter;
}

/** One test set and one training set, shared by every model that is scored on them. */
export interface Evaluator {
  readonly heading: Omit<Evaluation, 'models'>;
  scorePostgres(): Promise<ModelScores>;
  scoreFile(path: string): Promise<ModelScores>;
  /** With `out`, the model is also written to that file. */
  trainAndScore(choice: KindChoice, out?: string): Promise<ModelScores>;
}

export interface EvaluateOptions extends DatabaseChoice, Omit<EvaluatorOptions, 'files' | 'name'> {
  readonly scenario?: string;
  readonly workloads?: readonly string[];
  readonly models?: readonly string[];
  /** `KIND` or `KIND:NAME=VALUE,NAME=VALUE`. */
  readonly kinds?: readonly string[];
}

/** Refuses an unknown kind or setting before any work is done. */
export async function parseKind(name: string): Promise<KindChoice> {
  const [kind, ...rest] = name.split(':');
  const pairs = (rest.length > 0 ? rest.join(':').split(/,(?=[^,]*=)/) : []).map((pair) => {
    if (!pair.includes('='))
      throw new UsageError(`Cannot read the kind ${name}. Write it as KIND:NAME=VALUE,NAME=VALUE.`);
    return [pair.slice(0, pair.indexOf('=')), pair.slice(pair.indexOf('=') + 1)];
  });
  return { name, kind, settings: resolveSettings(kind, (await importKind(kind)).defaults, Object.fromEntries(pairs)) };
}

/** A scenario's models learn from its training queries alone, or the test would not be out of distribution. */
export function scenarioInputs(folder: string): Pick<EvaluatorOptions, 'name' | 'files' | 'train' | 'generate'> {
  const { name, files } = readScenario(folder);
  const tests = (['in-distribution', 'ood'] as const).map((part) => ({ name: part, path: files[part] }));
  return { name, files: tests, train: files.train, generate: 0 };
}

export async function openEvaluator(client: pg.Client, options: EvaluatorOptions): Promise<Evaluator> {
  const { name, seed, generate, progress } = options;
  // A parallel plan's top node would give the rows of one worker.
  await client.query('SET LOCAL max_parallel_workers_per_gather = 0');
  const { schema, statements } = await readSchemaWith(client, options.train, progress);
  const counter = options.counter ?? createStudyCounter(client, schema);
  await counter.preload(statements.map(({ query }) => toBlock(schema, query)));
  const tests = await readTestSet(client, schema, counter, options);
  const serverVersion: string = (await client.query('SHOW server_version')).rows[0].server_version;
  let prepared: TrainingQueries | undefined;
  return {
    heading: {
      format: EVALUATION_FORMAT,
      version: EVALUATION_VERSION,
      name,
      database: schema.database.name,
      serverVersion,
      seed,
    },
    scorePostgres: () => scorePostgres(client, tests),
    scoreFile: async (path) => scoreModel(path, await loadModel(path), tests),
    async trainAndScore(choice, out) {
      progress(`Training ${choice.name}`);
      let started = performance.now();
      const queries = async (): Promise<TrainingQueries> => {
        const asked = performance.now();
        prepared ??= await prepareQueries({
          client,
          schema,
          seed,
          workload: statements.map(({ query }) => query),
          generate,
          progress,
          counter,
        });
        started += performance.now() - asked;
        return prepared;
      };
      const { file, model } = await fitModel({ client, schema, seed, queries, progress, ...choice });
      const trainSeconds = (performance.now() - started) / 1000;
      if (out) writeModelFile(out, file);
      return { ...(await scoreModel(choice.name, model, tests)), trainSeconds };
    },
  };
}

function inputsOf(options: EvaluateOptions): EvaluatorOptions {
  const { scenario, workloads = [] } = options;
  if ((scenario === undefined) === (workloads.length === 0)) {
    throw new UsageError('Name what to score on, with either --scenario FOLDER or --workload FILE.');
  }
  if (scenario !== undefined) return { ...options, ...scenarioInputs(scenario), generate: options.generate ?? 0 };
  const names = workloads.map((path) => basename(path).replace(/\.sql(\.gz)?$/i, ''));
  const files = workloads.map((path, i) => ({ name: new Set(names).size === names.length ? names[i] : path, path }));
  return { ...options, files, name: files.map(({ name }) => name).join(', ') };
}

export async function evaluate(options: EvaluateOptions): Promise<Evaluation> {
  const evaluatorOptions = inputsOf(options);
  const kinds = await Promise.all((options.kinds ?? []).map(parseKind));
  for (const path of options.models ?? []) await loadModel(path);
  return inChosenDatabase(options, async (client) => {
    const evaluator = await openEvaluator(client, evaluatorOptions);
    const models = [await evaluator.scorePostgres()];
    for (const path of options.models ?? []) models.push(await evaluator.scoreFile(path));
    for (const choice of kinds) models.push(await evaluator.trainAndScore(choice));
    return { ...evaluator.heading, models };
  });
}
