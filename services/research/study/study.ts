/** Repeats the paper's accuracy experiments: each database, under both shifts, over several seeds. */
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { findDataFile, schemaFileOf } from '../../harness/data-folder.js';
import { importKind } from '../../models/kinds.js';
import type { Schema } from '../../query/schema.js';
import { readWorkload } from '../../query/workload/read.js';
import { UsageError } from '../../support/errors.js';
import { readSchema } from '../../trainer/database/catalog.js';
import { NamePattern } from '../../trainer/database/choice.js';
import { resolveSettings } from '../../trainer/settings.js';
import type { KindChoice } from '../accuracy/evaluate.js';
import { openEvaluator, parseKind, scenarioInputs } from '../accuracy/evaluate.js';
import type { Evaluation } from '../accuracy/evaluation.js';
import { GAUSSIAN, inChosenDatabase } from '../scenarios/database.js';
import type { ScenarioOptions } from '../scenarios/make.js';
import { makeScenario } from '../scenarios/make.js';
import { ARMS } from './arms.js';
import { claimFolder, readEvaluation, writeEvaluation } from './store.js';
import type { Experiment, Study } from './summary.js';
import { STUDY_FORMAT, STUDY_VERSION, summarise } from './summary.js';

const SHIFTS = ['centre', 'granularity'] as const;
/** The paper's shifting columns in Census, IMDb and DSB, then ours in the Gaussian and in Stack Exchange data. */
const KNOWN_COLUMNS = [
  'census.age',
  'title.production_year',
  'store_sales.ss_list_price',
  'gaussian.x1',
  'posts.creationdate',
];
/** A join query brings all its sub-plans to training, so fewer are needed. */
const TRAINING_QUERIES = { 'one table': 10_000, joins: 3000 };
const TEST_QUERIES = 1000;

export interface StudyOptions {
  /** Data folders, or `gaussian`. Without any, the database `db`. */
  readonly data: readonly string[];
  readonly db?: string;
  readonly out: string;
  /** The first of these that a database has is the one that shifts. */
  readonly columns?: readonly string[];
  /** Default: a data folder's queries.sql or train.sql. */
  readonly workload?: string;
  /** Instead of the study's own models. */
  readonly kinds?: readonly string[];
  readonly seeds: number;
  readonly train?: number;
  readonly test?: number;
  /** No model is started after this long. */
  readonly minutes?: number;
  readonly progress: (message: string) => void;
}

const nameOf = (data: string): string => basename(resolve(data));

function shiftingColumn(schema: Schema, candidates: readonly string[]): string {
  const paths = schema.tables.flatMap((table) => table.columns.map(({ name }) => [table.schema, table.name, name]));
  const found = candidates.find((name) => paths.some((path) => new NamePattern(name).matches(path)));
  if (found) return found;
  throw new UsageError(
    `The database has none of the columns ${candidates.join(', ')}. Name the one to shift with --column TABLE.COLUMN.`,
  );
}

/** One scenario with one seed. Trains whatever the folder does not hold yet, until time is up. */
async function runScenario(
  client: pg.Client,
  scenario: ScenarioOptions,
  arms: readonly KindChoice[],
  hasTime: () => boolean,
): Promise<Evaluation | undefined> {
  const { out, seed, progress } = scenario;
  const stored = readEvaluation(out);
  const storedRun = ({ name, settings }: KindChoice) =>
    stored?.models.find((model) => model.name === name && isDeepStrictEqual(model.settings, settings));
  const missing = arms.filter((arm) => !storedRun(arm));
  let evaluation = stored && {
    ...stored,
    models: stored.models.filter(({ name }) => !missing.some((arm) => arm.name === name)),
  };
  if (missing.length > 0 && hasTime()) {
    progress(`${out}: ${missing.length} models to train`);
    // ood.sql is written last.
    if (!existsSync(join(out, 'ood.sql'))) await makeScenario(client, scenario);
    const evaluator = await openEvaluator(client, { ...scenarioInputs(out), seed, progress });
    evaluation ??= { ...evaluator.heading, models: [await evaluator.scorePostgres()] };
    for (const [i, arm] of missing.entries()) {
      if (i > 0 && !hasTime()) break;
      evaluation.models.push(await evaluator.trainAndScore(arm));
      writeEvaluation(out, evaluation);
    }
  }
  const order = ['postgres', ...arms.map(({ name }) => name)];
  return (
    evaluation && {
      ...evaluation,
      models: order.flatMap((name) => evaluation.models.filter((model) => model.name === name)),
    }
  );
}

async function studyDatabase(
  client: pg.Client,
  data: string | undefined,
  options: StudyOptions,
  hasTime: () => boolean,
): Promise<Pick<Study, 'experiments' | 'complete'>> {
  const { seeds, progress } = options;
  const schema = await readSchema(client);
  const name = data === undefined ? encodeURIComponent(schema.database.name) : nameOf(data);
  const subject = schema.tables.length > 1 ? 'joins' : 'one table';
  const { train = TRAINING_QUERIES[subject], test = TEST_QUERIES } = options;
  const column = shiftingColumn(schema, options.columns ?? KNOWN_COLUMNS);
  const inFolder =
    data && data !== GAUSSIAN ? (findDataFile(data, 'queries.sql') ?? findDataFile(data, 'train.sql')) : undefined;
  const workload = options.workload ?? inFolder;
  const statements = workload === undefined ? 0 : (await readWorkload(workload)).statements.length;
  claimFolder(join(options.out, name), {
    column,
    statements,
    train,
    test,
    rows: schema.tables.map(({ rows }) => rows),
  });

  const chosen = options.kinds
    ? await Promise.all(options.kinds.map(parseKind))
    : ARMS[data === GAUSSIAN ? GAUSSIAN : subject];
  const arms: KindChoice[] = [];
  for (const arm of chosen)
    arms.push({ ...arm, settings: resolveSettings(arm.kind, (await importKind(arm.kind)).defaults, arm.settings) });

  const experiments: Experiment[] = [];
  let complete = true;
  for (const shift of SHIFTS) {
    const evaluations: Evaluation[] = [];
    for (let seed = 1; seed <= seeds; seed++) {
      const out = join(options.out, name, `${shift}-${seed}`);
      // A workload too small to split is imitated.
      const scenario = {
        out,
        shift,
        column,
        workload,
        generate: statements < train + 2 * test,
        train,
        test,
        seed,
        progress,
      };
      const evaluation = await runScenario(client, scenario, arms, hasTime);
      if (evaluation) evaluations.push(evaluation);
      complete &&= evaluation?.models.length === arms.length + 1;
    }
    if (evaluations.length > 0) experiments.push(summarise(name, shift, evaluations));
  }
  return { experiments, complete };
}

export async function runStudy(options: StudyOptions): Promise<Study> {
  const { data, db, minutes = Infinity, progress } = options;
  if (db !== undefined && data.length > 0) throw new UsageError('Give data folders or --db, not both.');
  if (options.workload !== undefined && data.length > 1) {
    throw new UsageError('--workload fits one database. Put each workload in its data folder as queries.sql.');
  }
  if (new Set(data.map(nameOf)).size < data.length) throw new UsageError('Two data folders have one name. Rename one.');
  for (const folder of data) if (folder !== GAUSSIAN) schemaFileOf(folder);
  for (const kind of options.kinds ?? []) await parseKind(kind);

  const deadline = Date.now() + minutes * 60_000;
  const parts = [];
  for (const each of data.length > 0 ? data : [undefined]) {
    parts.push(
      await inChosenDatabase({ db, data: each, progress }, (client) =>
        studyDatabase(client, each, options, () => Date.now() < deadline),
      ),
    );
  }
  return {
    format: STUDY_FORMAT,
    version: STUDY_VERSION,
    complete: parts.every(({ complete }) => complete),
    experiments: parts.flatMap(({ experiments }) => experiments),
  };
}
