/** One model from one database: what `train` and a refresh share. */
import type { Settings, TrainingQueries } from '../models/estimator.js';
import { DEFAULT_KIND, importKind } from '../models/kinds.js';
import type { Model } from '../models/model.js';
import type { ModelFile } from '../models/model-file.js';
import type { Example } from '../query/block.js';
import type { TableState } from '../query/changes.js';
import type { Schema, Table } from '../query/schema.js';
import { RowcastError } from '../support/errors.js';
import type { Comparison } from './changes.js';
import type { Survey } from './database/catalog.js';
import { describeLeftOut, surveyTables } from './database/catalog.js';
import type { ChosenTable, ChosenTables } from './database/chosen-tables.js';
import { DISTRIBUTED, UNDER_ROW_SECURITY } from './database/chosen-tables.js';
import { createDataSource } from './database/data-source.js';
import { displayName, TableChanged } from './database/failures.js';
import type { GuardedClient } from './database/guarded-client.js';
import { guardClient, UnsafeTables } from './database/guarded-client.js';
import type { ReadSession } from './database/session.js';
import { hashStatistics } from './database/statistics.js';
import { fitModel } from './fit.js';
import type { HeldOutErrors } from './held-out.js';
import { scoreHeldOut } from './held-out.js';
import type { JoinOptions } from './joins/discover.js';
import { discoverJoins } from './joins/discover.js';
import type { LiveWorkload } from './live.js';
import { readingShares, stageProgress } from './progress.js';
import type { PreparedQueries } from './queries/prepare.js';
import { prepareQueries } from './queries/prepare.js';
import { prepareLiveQueries } from './queries/prepare-live.js';
import type { Recipe } from './recipe.js';
import { storeRecipe } from './recipe.js';
import type { SkippedStatement } from './summary.js';
import { abridged, reportJoins, reportSkipped, reportTables } from './summary.js';
import { parseWorkload } from './workload-queries.js';

const MOST_STARTS = 6;

/** What one start of training works from. */
export interface Start {
  readonly chosen: ChosenTables;
  readonly states: ReadonlyMap<number, TableState>;
  /** For a refresh that builds on the earlier model. */
  readonly comparison?: Comparison;
}

export interface TrainingPlan {
  readonly kind: string;
  readonly seed: number;
  readonly settings: Settings;
  readonly recipe: Omit<Recipe, 'choice'>;
  readonly requestedJoins?: readonly string[];
  /** The model of this database that the new one replaces. */
  readonly earlier?: ModelFile;
  /** With it, training goes on from the weights of `earlier`, which must be of this kind. */
  readonly live?: LiveWorkload;
  /** Reads the catalog, each time that training starts. */
  start(): Promise<Start>;
  /** Called before the long work. It may refuse to go on. */
  review(chosen: ChosenTables, survey: Survey): void;
  /** Adjusts the options of join discovery to the schema. */
  adjustJoins?(schema: Schema): { schema: Schema; options: JoinOptions };
  readonly scoresHeldOut: boolean;
  progress(message: string): void;
}

export interface Trained {
  readonly file: Buffer;
  readonly model: Model;
  readonly leftOut: Survey['leftOut'];
  readonly skipped: readonly SkippedStatement[];
  readonly heldOut: readonly HeldOutErrors[];
  /** The sub-plans that the model did not learn from. */
  readonly unlearned: readonly Example[];
  readonly tablesRead: readonly string[];
}

class TrainingRun {
  /** By name: the tables that changed under an earlier start, and those given up on, with the reason. */
  private readonly unsettled = new Set<string>();
  private readonly avoided = new Map<string, string>();
  private readonly tablesRead = new Set<string>();
  private reading?: string;

  constructor(
    private readonly session: ReadSession,
    private readonly plan: TrainingPlan,
  ) {}

  private async survey({ chosen, states }: Start, unchanged: ReadonlyMap<number, Table>): Promise<Survey> {
    const { recipe, progress, review } = this.plan;
    const report = stageProgress('Counting rows', progress);
    const shareBefore = readingShares(new Map([...states].filter(([oid]) => !unchanged.has(oid))));
    const options = {
      states,
      unchanged,
      avoided: this.avoided,
      readMegabytes: recipe.readMegabytes,
      progress,
      onTable: (table: ChosenTable) => report(shareBefore(table.oid), displayName(table)),
    };
    const survey = await surveyTables(this.session.client, chosen, options);
    for (const line of abridged(survey.leftOut.map(describeLeftOut))) progress(line);
    if (survey.schema.tables.length === 0) this.checkMayBeEmpty(chosen);
    review(chosen, survey);
    reportTables(survey, progress);
    return survey;
  }

  /** No grant can open a table under row-level security, and a daemon still needs a model file to start with. */
  private checkMayBeEmpty({ database, leftOut }: ChosenTables): void {
    const start = `Database "${database.name}" has no table to train on`;
    if (leftOut.some(({ reason }) => reason === DISTRIBUTED)) {
      throw new RowcastError(`${start}, since Citus keeps the rows in shards. Train on each worker.`);
    }
    if (leftOut.length === 0 || leftOut.some(({ reason }) => reason !== UNDER_ROW_SECURITY)) {
      throw new RowcastError(`${start}. Check --db, and GRANT SELECT to this role.`);
    }
    const why = `${start}, since all are under row-level security.`;
    if (this.plan.kind !== DEFAULT_KIND) throw new RowcastError(`${why} Leave out --kind to write an empty model.`);
    this.plan.progress(`${why} The model is empty, and PostgreSQL's estimates stand.`);
  }

  private async findJoins(surveyed: Schema, { comparison }: Start, found: JoinOptions): Promise<Schema> {
    const { recipe, earlier, requestedJoins, adjustJoins } = this.plan;
    const previous = earlier?.schema;
    const isSame =
      comparison?.isSameStructure &&
      previous?.tables.length === surveyed.tables.length &&
      previous.tables.every((table, i) => hasSameTypes(table, surveyed.tables[i]));
    if (isSame && !requestedJoins?.length) return { ...surveyed, joins: previous.joins };
    const { schema, options } = adjustJoins?.(surveyed) ?? { schema: surveyed, options: {} };
    const all = { ...recipe, ...found, ...options, previous, requestedJoins, ...(isSame && { inferJoins: false }) };
    return discoverJoins(this.session.client, schema, all);
  }

  private async once(): Promise<Trained> {
    const { session, plan } = this;
    const { kind, seed, settings, recipe, earlier, live, progress } = plan;
    const start = await plan.start();
    const unchanged = new Map(
      [...(start.comparison?.unchanged ?? [])].filter(([, table]) => !this.unsettled.has(displayName(table))),
    );
    const toRead = start.chosen.tables.flatMap(({ oid }) => (unchanged.has(oid) ? [] : oid));
    const kept = Object.entries(recipe.statistics ?? {}).filter(([oid]) => unchanged.has(Number(oid)));
    const statistics = { ...Object.fromEntries(kept), ...(await hashStatistics(session.client, toRead)) };
    const { schema: surveyed, leftOut } = await this.survey(start, unchanged);

    const statements = recipe.workload === undefined ? [] : await parseWorkload(recipe.workload, surveyed);
    const skipped = recipe.workload === undefined ? [] : reportSkipped(recipe.workload, statements, progress);
    let reportRead = stageProgress('Finding joins', progress);
    const shareBefore = readingShares(start.states);
    const onRead = (table: Table): void => {
      this.reading = displayName(table);
      this.tablesRead.add(this.reading);
      reportRead(shareBefore(table.oid), this.reading);
    };
    const data = createDataSource(session.client, surveyed, seed, { readMegabytes: recipe.readMegabytes, onRead });
    const found = { statements: statements.flatMap(({ sql }) => sql ?? []), data };
    const schema = await this.findJoins(surveyed, start, found);
    reportRead = () => {};
    reportJoins(schema, progress);
    if ((await importKind(kind)).singleTable) {
      progress(`${kind} counts base tables only, and leaves joins to PostgreSQL's selectivities.`);
    }

    let guarded: GuardedClient | undefined;
    let prepared: Promise<PreparedQueries> | undefined;
    const queries = (): Promise<TrainingQueries> => {
      const workload = statements.flatMap(({ query }) => query ?? []);
      prepared ??= guardClient(session, schema).then((made) => {
        guarded = made;
        const options = { client: made.client, schema, seed, workload, generate: recipe.generate, progress };
        return live ? prepareLiveQueries(options, live) : prepareQueries(options);
      });
      return prepared;
    };
    const changed = new Set(schema.tables.flatMap(({ oid }, index) => (unchanged.has(oid) ? [] : index)));
    const report = stageProgress('Building the model', progress);
    try {
      const { file, model } = await fitModel({
        ...{ client: session.client, schema, kind, seed, settings, queries, progress, data },
        advance: (share) => report(share, this.reading),
        previous: start.comparison && earlier && { schema: earlier.schema, state: earlier.state, changed },
        startFrom: live && earlier,
        recipe: storeRecipe({
          ...recipe,
          choice: start.chosen.choice,
          leftOut: lastingOf(leftOut, start, this.unsettled),
          statistics,
        }),
      });
      const unlearned = (await prepared)?.heldOut ?? [];
      const heldOut = guarded && plan.scoresHeldOut ? await scoreHeldOut(guarded.client, model, unlearned) : [];
      return { file, model, leftOut, skipped, heldOut, unlearned, tablesRead: [...this.tablesRead] };
    } catch (error) {
      throw guarded?.explain(error) ?? error;
    }
  }

  async run(): Promise<Trained> {
    for (let starts = 1; ; starts++) {
      try {
        return await this.once();
      } catch (error) {
        if (starts === MOST_STARTS) throw error;
        if (error instanceof UnsafeTables) {
          for (const table of error.tables) this.avoided.set(displayName(table), UnsafeTables.reason);
        } else if (error instanceof TableChanged) {
          const name = displayName(error.table);
          this.plan.progress(`${name} ${error.how} while it was being read. Starting again.`);
          if (this.unsettled.has(name)) this.avoided.set(name, 'it kept changing while it was being read');
          this.unsettled.add(name);
        } else throw error;
      }
    }
  }
}

/** A text column can become prose, and then no join may use it. */
function hasSameTypes(a: Table, b: Table): boolean {
  return a.oid === b.oid && a.columns.every(({ type }, i) => b.columns[i]?.type === type);
}

/** The tables that the next refresh need not try again: all that the survey left out, but for those that may settle. */
function lastingOf(leftOut: Survey['leftOut'], { chosen }: Start, unsettled: ReadonlySet<string>): number[] {
  return leftOut.flatMap((table) =>
    chosen.leftOut.includes(table) || unsettled.has(displayName(table)) ? [] : table.oid,
  );
}

/** Starts again if a table is replaced, altered, halved or doubled meanwhile. Writes nothing. */
export function runTraining(session: ReadSession, plan: TrainingPlan): Promise<Trained> {
  return new TrainingRun(session, plan).run();
}
