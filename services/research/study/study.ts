/** Repeats the paper's accuracy experiments: each database, under both shifts, over several seeds. */
import { existsSync } from 'node:fs';
import { basename, join, resolve } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import type pg from 'pg';
import { findDataFile, schemaFileOf } from '../../harness/data-folder.js';
import type { Settings } from '../../models/estimator.js';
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
import type { SchemaAndWorkload } from '../scenarios/schema.js';
import { readSchemaWith } from '../scenarios/schema.js';
import { createStudyCounter } from '../star-counter.js';
import type { Subject } from './arms.js';
import { ARMS, PAPER_ARMS } from './arms.js';
import { claimFolder, readEvaluation, writeEvaluation } from './store.js';
import type { Experiment, Study } from './summary.js';
import { STUDY_FORMAT, STUDY_VERSION, summarise } from './summary.js';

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

type ColumnShift = Exclude<ScenarioOptions['shift'], 'shapes'>;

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
  /** `paper`: the authors' recipe beside ours, and on joins their shifts and their uniform queries. */
  readonly preset?: 'paper';
  /** Instead of the study's two shifts. */
  readonly shifts?: readonly ColumnShift[];
  /** Laid over the settings of every model that takes them. */
  readonly settings?: Settings;
  /** Trains only the models of these names. The others are reported as they are stored, whatever their settings. */
  readonly only?: readonly string[];
  /** Writes each model into its scenario's folder. */
  readonly keepModels?: boolean;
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

interface Arm extends KindChoice {
  /** Its kind's. */
  readonly defaults: Settings;
}

async function armsOf({ kinds, preset, settings = {}, only = [] }: StudyOptions, subject: Subject): Promise<Arm[]> {
  const chosen = kinds ? await Promise.all(kinds.map(parseKind)) : (preset ? PAPER_ARMS : ARMS)[subject];
  const arms: Arm[] = [];
  for (const arm of chosen) {
    const { defaults } = await importKind(arm.kind);
    const taken = Object.fromEntries(Object.entries(settings).filter(([name]) => Object.hasOwn(defaults, name)));
    arms.push({ ...arm, defaults, settings: resolveSettings(arm.kind, defaults, { ...arm.settings, ...taken }) });
  }
  const unused = Object.keys(settings).find((name) => !arms.some(({ defaults }) => Object.hasOwn(defaults, name)));
  if (unused) throw new UsageError(`No model of this study has the setting "${unused}". Leave it out.`);
  const names = arms.map(({ name }) => name);
  const unknown = only.find((name) => !names.includes(name));
  if (unknown) throw new UsageError(`This study has no model "${unknown}". Choose from: ${names.join('; ')}.`);
  return arms;
}

/** A run that predates a setting had its default, or the value here. */
const BEFORE_THE_SETTING: Settings = { anchors: 0, knots: 'always' };

function storedSettings(stored: Settings | undefined, defaults: Settings): Settings {
  const before = Object.entries(defaults).map(([name, value]) => [name, BEFORE_THE_SETTING[name] ?? value]);
  return { ...Object.fromEntries(before), ...stored };
}

const modelFileOf = (folder: string, { name }: Arm): string =>
  join(folder, `${name.replaceAll("'", '').replace(/[^\w.=]+/g, '-')}.rowcast`);

/** One scenario with one seed. Trains whatever the folder does not hold yet, until time is up. */
async function runScenario(
  client: pg.Client,
  scenario: ScenarioOptions,
  arms: readonly Arm[],
  { only, keepModels }: StudyOptions,
  hasTime: () => boolean,
): Promise<Evaluation | undefined> {
  const { out, seed, progress, counter } = scenario;
  const stored = readEvaluation(out);
  const storedRun = ({ name, settings, defaults }: Arm) =>
    stored?.models.find(
      (model) => model.name === name && isDeepStrictEqual(storedSettings(model.settings, defaults), settings),
    );
  const missing = arms.filter(
    (arm) =>
      (!only || only.includes(arm.name)) && (!storedRun(arm) || (keepModels && !existsSync(modelFileOf(out, arm)))),
  );
  let evaluation = stored && {
    ...stored,
    models: stored.models.filter(({ name }) => !missing.some((arm) => arm.name === name)),
  };
  if (missing.length > 0 && hasTime()) {
    progress(`${out}: ${missing.length} models to train`);
    // ood.sql is written last.
    if (!existsSync(join(out, 'ood.sql'))) await makeScenario(client, scenario);
    const evaluator = await openEvaluator(client, { ...scenarioInputs(out), seed, progress, counter });
    evaluation ??= { ...evaluator.heading, models: [await evaluator.scorePostgres()] };
    for (const [i, arm] of missing.entries()) {
      if (i > 0 && !hasTime()) break;
      evaluation.models.push(await evaluator.trainAndScore(arm, keepModels ? modelFileOf(out, arm) : undefined));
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
  const arms = await armsOf(options, data === GAUSSIAN ? GAUSSIAN : subject);
  claimFolder(join(options.out, name), {
    preset: options.preset,
    column,
    statements,
    train,
    test,
    rows: schema.tables.map(({ rows }) => rows),
  });

  const isPapersJoins = options.preset === 'paper' && subject === 'joins';
  const { shifts = ['centre', isPapersJoins ? 'presence' : 'granularity'] as const } = options;

  const counter = createStudyCounter(client, schema);
  let parsed: Promise<SchemaAndWorkload> | undefined;
  const read = (): Promise<SchemaAndWorkload> => {
    parsed ??= readSchemaWith(client, workload, progress);
    return parsed;
  };
  const experiments: Experiment[] = [];
  let complete = true;
  for (const shift of shifts) {
    const evaluations: Evaluation[] = [];
    for (let seed = 1; seed <= seeds; seed++) {
      const out = join(options.out, name, `${shift}-${seed}`);
      // A workload too small to split is imitated.
      const generate = statements < train + 2 * test;
      const scenario = {
        out,
        shift,
        column,
        workload,
        generate,
        uniform: generate && isPapersJoins && workload !== undefined,
        train,
        test,
        seed,
        counter,
        read,
        progress,
      };
      const evaluation = await runScenario(client, scenario, arms, options, hasTime);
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
