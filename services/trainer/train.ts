import { resolve } from 'node:path';
import type { Settings } from '../models/estimator.js';
import { DEFAULT_KIND, importKind } from '../models/kinds.js';
import { writeModelFile } from '../models/model-file.js';
import { checkWritable } from '../support/atomic-file.js';
import { RowcastError, UsageError } from '../support/errors.js';
import { readStates } from './database/catalog.js';
import type { Choice } from './database/choice.js';
import { readChosenTables } from './database/chosen-tables.js';
import { displayName } from './database/failures.js';
import type { ReadSession, SessionOptions } from './database/session.js';
import { inReadSession } from './database/session.js';
import type { ReadLimits } from './database/table-reader.js';
import type { HeldOutErrors } from './held-out.js';
import type { JoinOptions } from './joins/discover.js';
import { fetchMissingJoins } from './joins/learned.js';
import { readModelIfAny } from './recipe.js';
import { findRegressions } from './replacement.js';
import { resolveSettings } from './settings.js';
import type { NamedJoin, SkippedStatement } from './summary.js';
import { abridged, nameJoins } from './summary.js';
import type { Start, TrainingPlan } from './training-run.js';
import { runTraining } from './training-run.js';

export interface TrainOptions
  extends Choice,
    ReadLimits,
    Pick<SessionOptions, 'load' | 'lockWait'>,
    Pick<JoinOptions, 'joins' | 'excludeJoins' | 'inferJoins' | 'requestedJoins'> {
  /** A URL, a name or keyword=value pairs, as psql takes them. Default: the PG* variables. */
  readonly db?: string;
  /** The model file to write. */
  readonly out: string;
  readonly kind?: string;
  /** A SQL file or a PostgreSQL log. */
  readonly workload?: string;
  readonly seed?: number;
  readonly settings?: Settings;
  /** How many queries to generate for the kinds that learn from them; 0 for the workload's alone. */
  readonly generate?: number;
  /** A daemon's address. The joins that it was asked about, and its model lacks, are added. */
  readonly daemon?: string;
  /** Replaces `out` even with a model that lacks some of its tables, columns or rows. */
  readonly force?: boolean;
  readonly progress?: (message: string) => void;
}

export interface TrainResult {
  readonly file: string;
  readonly kind: string;
  readonly bytes: number;
  readonly checksum: string;
  readonly seconds: number;
  /** The part of `seconds` in which a transaction was open. */
  readonly serverSeconds: number;
  readonly tables: number;
  /** The chosen tables that the model lacks. */
  readonly leftOut: readonly { readonly table: string; readonly reason: string }[];
  readonly warnings: readonly string[];
  readonly joins: readonly NamedJoin[];
  /** The workload's statements that could not be used. */
  readonly skipped: readonly SkippedStatement[];
  /** Empty for kinds that learn from the data alone. */
  readonly heldOut: readonly HeldOutErrors[];
}

export function checkLimits({ load = 1, lockWait = 0, readMegabytes = 1 }: SessionOptions & ReadLimits): void {
  if (!(load > 0 && load <= 1)) throw new UsageError(`The load cannot be ${load}. Give a share above 0 and up to 1.`);
  if (!(lockWait >= 0)) throw new UsageError(`The lock wait cannot be ${lockWait}. Give 0 or more seconds.`);
  if (!(readMegabytes >= 1)) throw new UsageError(`A read cannot be limited to ${readMegabytes} MB. Give 1 or more.`);
}

/** The parts of a plan that the options alone decide. */
export async function planOf(
  options: Omit<TrainOptions, 'out'>,
): Promise<Pick<TrainingPlan, 'kind' | 'seed' | 'settings' | 'recipe'>> {
  const { kind = DEFAULT_KIND, seed = 1, joins, excludeJoins, inferJoins, generate, readMegabytes } = options;
  checkLimits(options);
  const settings = resolveSettings(kind, (await importKind(kind)).defaults, options.settings);
  const workload = options.workload === undefined ? undefined : resolve(options.workload);
  const recipe = { joins, excludeJoins, inferJoins, workload, generate, readMegabytes };
  return { kind, seed, settings, recipe };
}

async function startAfresh({ client }: ReadSession, choice: Choice): Promise<Start> {
  const chosen = await readChosenTables(client, choice);
  return { chosen, states: await readStates(client, chosen) };
}

/** Trains a model, and replaces `out` whole or not at all. */
export async function train(options: TrainOptions): Promise<TrainResult> {
  const { out, load, lockWait, force, progress = () => {} } = options;
  const started = performance.now();
  const plan = await planOf(options);
  checkWritable(out);
  const earlier = await readModelIfAny(out).catch(() => undefined);
  const warnings = new Set<string>();
  const warn = (message: string): void => {
    if (warnings.size < warnings.add(message).size) progress(`Warning: ${message}`);
  };
  const review: TrainingPlan['review'] = (chosen, survey) => {
    if (!earlier) return;
    const { losses, warnings: doubts } = findRegressions(earlier.schema, chosen, survey);
    if (losses.length > 0 && !force) {
      throw new RowcastError(
        `${out} is unchanged, since the new model would be worse. ${abridged(losses).join(' ')} ` +
          'Train again when that is mended, leave the table out with --exclude-table, or give --force.',
      );
    }
    for (const message of abridged([...losses, ...doubts])) warn(message);
  };

  return inReadSession(options.db, { load, lockWait, warn }, async (session) => {
    const database = session.client.database as string;
    const missing = options.daemon ? await fetchMissingJoins(options.daemon, database, process.env.ROWCAST_TOKEN) : [];
    const { file, model, leftOut, skipped, heldOut } = await runTraining(session, {
      ...plan,
      requestedJoins: [...(options.requestedJoins ?? []), ...missing],
      earlier: earlier?.schema.database.name === database ? earlier : undefined,
      start: () => startAfresh(session, options),
      review,
      scoresHeldOut: true,
      progress,
    });
    writeModelFile(out, file);
    if (model.engine) progress(`Estimates are computed by: ${model.engine}.`);
    if (model.negatives > 0) progress(`${model.negatives} held-out sums were negative, and count as one row.`);
    return {
      file: out,
      kind: plan.kind,
      bytes: file.length,
      checksum: model.checksum,
      seconds: (performance.now() - started) / 1000,
      serverSeconds: session.serverSeconds,
      tables: model.schema.tables.length,
      leftOut: leftOut.map((table) => ({ table: displayName(table), reason: table.reason })),
      warnings: [...warnings],
      joins: nameJoins(model.schema),
      skipped,
      heldOut,
    };
  });
}
