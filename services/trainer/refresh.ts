/** Brings a model up to date under the options that it was trained with, reading only what has changed. */
import { existsSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { importKind } from '../models/kinds.js';
import { openModel } from '../models/model.js';
import type { ModelFile } from '../models/model-file.js';
import { writeModelFile } from '../models/model-file.js';
import type { Schema } from '../query/schema.js';
import { checkWritable } from '../support/atomic-file.js';
import { RowcastError } from '../support/errors.js';
import type { Change } from './changes.js';
import { checkSameDatabase, compareWithModel } from './changes.js';
import { readStates } from './database/catalog.js';
import { readChosenTables } from './database/chosen-tables.js';
import type { ReadSession } from './database/session.js';
import { DEFAULT_LOCK_WAIT_SECONDS, inReadSession } from './database/session.js';
import { earlierJoins } from './joins/learned.js';
import { parseJoin } from './joins/named.js';
import type { Contest, LiveWorkload } from './live.js';
import { holdContest } from './live.js';
import type { Recipe } from './recipe.js';
import { readModelIfAny, recipeOf } from './recipe.js';
import { findRegressions } from './replacement.js';
import { abridged } from './summary.js';
import type { TrainOptions } from './train.js';
import { checkLimits, planOf } from './train.js';
import type { Start, TrainingPlan } from './training-run.js';
import { runTraining } from './training-run.js';

export const DEFAULT_REFRESH_LOAD = 0.25;
/** The one kind that can rebuild a part of itself. */
const PARTIAL_KIND = 'synopsis';
const REPLAY_POLL_MS = 200;

export interface RefreshOptions extends Pick<TrainOptions, 'db' | 'lockWait' | 'requestedJoins' | 'progress'> {
  /** The model. It is trained if it does not exist. */
  readonly file: string;
  /** A standby of `db` to read the rows from. `db` is then asked only for its catalog and write counters. */
  readonly readFrom?: string;
  /** The share of the time, above 0 and up to 1, for which a statement may be running on the server. */
  readonly load?: number;
  /** By OID, stale tables that need not be read this time. Kinds that train again whole read them anyway. */
  readonly postponed?: readonly number[];
  /** The kind to train. A model of another kind is replaced, and its exclusions and joins are kept. */
  readonly kind?: string;
  /** The application's queries, for a model that learns from them. */
  readonly live?: LiveWorkload;
  /** The options of the first training. They are not used once the model exists. */
  readonly initial?: Omit<TrainOptions, 'db' | 'out' | 'progress'>;
}

export interface RefreshResult {
  readonly outcome: 'unchanged' | 'refreshed' | 'trained';
  readonly changes: readonly Change[];
  readonly tablesRead: readonly string[];
  readonly warnings: readonly string[];
  readonly checksum: string;
  /** If `live` held queries out, and nothing else called for a new model. If it was lost, the file is unchanged. */
  readonly contest?: Contest;
  readonly seconds: number;
  /** The part of `seconds` in which a transaction was open on the server that was read. */
  readonly serverSeconds: number;
}

/** The primary's counters are recorded as seen, so the standby must have every write that they count. */
async function awaitReplay(primary: pg.Client, standby: pg.Client, seconds: number): Promise<void> {
  const position = `SELECT pg_is_in_recovery() AS "isStandby", (SELECT oid FROM pg_database WHERE datname = current_database()),
    CASE WHEN pg_is_in_recovery() THEN pg_last_wal_replay_lsn() ELSE pg_current_wal_flush_lsn() END - '0/0' AS lsn`;
  const [wanted] = (await primary.query(position)).rows;
  for (const deadline = performance.now() + 1000 * seconds; ; await sleep(REPLAY_POLL_MS)) {
    const [now] = (await standby.query(position)).rows;
    if (now.oid !== wanted.oid) {
      throw new RowcastError(
        `The database to read from is not a physical standby of "${primary.database}". Check both.`,
      );
    }
    if (BigInt(now.lsn) >= BigInt(wanted.lsn)) return;
    if (performance.now() > deadline) {
      throw new RowcastError(`The standby is over ${seconds} s behind its primary. Refresh when it has caught up.`);
    }
  }
}

/** The plan that made `model`. A setting that its kind has gained since takes its default. */
async function planAgain(model: ModelFile, recipe: Recipe, warn: (message: string) => void): ReturnType<typeof planOf> {
  const { defaults } = await importKind(model.kind);
  const settings = Object.fromEntries(
    Object.entries(defaults).map(([name, value]) => [name, model.settings[name] ?? value]),
  );
  const isGone = recipe.workload !== undefined && !existsSync(recipe.workload);
  if (isGone && model.kind !== PARTIAL_KIND)
    warn(`The workload ${recipe.workload} is gone, so only its joins are used.`);
  const workload = isGone ? { workload: undefined, generate: recipe.generate || undefined } : {};
  return { kind: model.kind, seed: model.seed, settings, recipe: { ...recipe, ...workload } };
}

/** Keeps the joins that the user or a workload named, as far as their columns still exist. */
function carryJoins(earlier: Schema, recipe: Recipe): TrainingPlan['adjustJoins'] {
  return (schema) => {
    const stillThere = (text: string): boolean => {
      try {
        return Boolean(parseJoin(schema, text));
      } catch (error) {
        if (error instanceof RowcastError) return false;
        throw error;
      }
    };
    const named = earlierJoins(schema, earlier).filter(({ source }) => source === 'user' || source === 'workload');
    const options = { joins: recipe.joins?.filter(stillThere), excludeJoins: recipe.excludeJoins?.filter(stillThere) };
    return { schema: { ...schema, joins: [...named, ...schema.joins] }, options };
  };
}

/** Replaces the file whole or not at all, so it is safe to kill this at any time. */
export async function refreshModel(options: RefreshOptions): Promise<RefreshResult> {
  const { db, file, readFrom, initial = {}, requestedJoins, progress = () => {} } = options;
  const { load = DEFAULT_REFRESH_LOAD, lockWait = DEFAULT_LOCK_WAIT_SECONDS } = options;
  const started = performance.now();
  checkLimits({ load, lockWait });
  checkWritable(file);
  const warnings = new Set<string>();
  const warn = (message: string): void => void warnings.add(message);
  const earlier = await readModelIfAny(file);
  const recipe = earlier && recipeOf(earlier, file);
  const { kind = earlier?.kind ?? initial.kind } = options;
  const isNewKind = kind !== earlier?.kind;
  const live = isNewKind ? undefined : options.live;
  const plan =
    earlier && recipe
      ? await planAgain(isNewKind && kind ? { ...earlier, kind, settings: {} } : earlier, recipe, warn)
      : await planOf({ ...initial, kind });
  if (earlier && earlier.recipe === undefined) {
    warn(
      `${file} does not record what was excluded, so no table or column is added to it. Train it again to lift that.`,
    );
  }

  async function refresh(catalog: ReadSession, rows: ReadSession): Promise<RefreshResult> {
    let changes: readonly Change[] = [];
    const start = async (): Promise<Start> => {
      const chosen = await readChosenTables(catalog.client, recipe?.choice ?? initial);
      if (earlier) checkSameDatabase(chosen, earlier, file);
      const states = await readStates(catalog.client, chosen);
      const comparison =
        earlier && recipe && (await compareWithModel(catalog.client, chosen, earlier, recipe, options.postponed));
      changes = comparison?.changes ?? [];
      if (rows !== catalog) await awaitReplay(catalog.client, rows.client, lockWait);
      return { chosen, states, comparison: plan.kind === PARTIAL_KIND && !isNewKind ? comparison : undefined };
    };
    const resultOf = (
      outcome: RefreshResult['outcome'],
      checksum: string,
      tablesRead: readonly string[],
    ): RefreshResult => {
      const seconds = (performance.now() - started) / 1000;
      return {
        outcome,
        changes,
        tablesRead,
        warnings: [...warnings],
        checksum,
        seconds,
        serverSeconds: rows.serverSeconds,
      };
    };

    const starts = [await start()];
    const isWanted = isNewKind || changes.length > 0 || requestedJoins?.length || live?.heldOut.length;
    if (earlier && !isWanted) return resultOf('unchanged', earlier.checksum, []);
    const trained = await runTraining(rows, {
      ...plan,
      requestedJoins,
      earlier,
      live: earlier && live && { ...live, seenSince: changes.length > 0 ? Infinity : Date.parse(earlier.trainedAt) },
      start: async () => starts.pop() ?? start(),
      // Nobody is there to say --force, and the next refresh picks up a table that comes back.
      review(chosen, survey) {
        const found = earlier && findRegressions(earlier.schema, chosen, survey);
        if (found) abridged([...found.losses, ...found.warnings]).forEach(warn);
      },
      adjustJoins: earlier && recipe && carryJoins(earlier.schema, recipe),
      scoresHeldOut: false,
      progress,
    });
    const contest =
      earlier && live?.heldOut.length && changes.length === 0
        ? holdContest(await openModel(earlier, file), trained.model, trained.unlearned)
        : undefined;
    if (earlier && contest?.isWon === false) return { ...resultOf('unchanged', earlier.checksum, []), contest };
    // Somebody may have trained meanwhile, perhaps to exclude a column.
    if ((await readModelIfAny(file))?.checksum !== earlier?.checksum) {
      throw new RowcastError(`${file} was replaced during its refresh, and is left as it is. Refresh it again.`);
    }
    writeModelFile(file, trained.file);
    const outcome = !earlier || isNewKind ? 'trained' : 'refreshed';
    return { ...resultOf(outcome, trained.model.checksum, trained.tablesRead), ...(contest && { contest }) };
  }

  return inReadSession(readFrom ?? db, { load, lockWait, warn }, (rows) =>
    readFrom === undefined
      ? refresh(rows, rows)
      : inReadSession(db, { watchLocks: false }, (catalog) => refresh(catalog, rows)),
  );
}
