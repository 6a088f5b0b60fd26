import type { Settings, TrainingQueries } from '../models/estimator.js';
import { DEFAULT_KIND, importKind } from '../models/kinds.js';
import { writeModelFile } from '../models/model-file.js';
import type { Example } from '../query/block.js';
import type { JoinSource, Schema } from '../query/schema.js';
import { describeKey } from '../query/schema.js';
import { checkWritable } from '../support/atomic-file.js';
import { RowcastError } from '../support/errors.js';
import { readSchema } from './database/catalog.js';
import type { Choice } from './database/choice.js';
import { inSnapshot } from './database/connection.js';
import { fitModel } from './fit.js';
import type { HeldOutErrors } from './held-out.js';
import { scoreHeldOut } from './held-out.js';
import type { JoinOptions } from './joins/discover.js';
import { discoverJoins } from './joins/discover.js';
import { prepareQueries } from './queries/prepare.js';
import { resolveSettings } from './settings.js';
import type { ParsedStatement } from './workload-queries.js';
import { parseWorkload } from './workload-queries.js';

const MOST_PROBLEMS_SHOWN = 50;

export interface TrainOptions extends Choice, Pick<JoinOptions, 'joins' | 'excludeJoins' | 'inferJoins'> {
  /** A URL. Default: the PG* variables. */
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
  readonly progress?: (message: string) => void;
}

export interface TrainResult {
  readonly file: string;
  readonly kind: string;
  readonly bytes: number;
  readonly checksum: string;
  readonly seconds: number;
  readonly tables: number;
  readonly joins: readonly { readonly join: string; readonly source: JoinSource }[];
  /** The workload's statements that could not be used. */
  readonly skipped: readonly { readonly line: number; readonly reason: string }[];
  /** Empty for kinds that learn from the data alone. */
  readonly heldOut: readonly HeldOutErrors[];
}

function reportSkipped(
  path: string,
  statements: readonly ParsedStatement[],
  progress: (message: string) => void,
): TrainResult['skipped'] {
  const skipped = statements.flatMap(({ line, reason }) => (reason === undefined ? [] : [{ line, reason }]));
  for (const { line, reason } of skipped.slice(0, MOST_PROBLEMS_SHOWN)) progress(`${path}, line ${line}: ${reason}`);
  const more = skipped.length > MOST_PROBLEMS_SHOWN ? ' (--json lists all the others)' : '';
  progress(`Workload: ${statements.length - skipped.length} of ${statements.length} statements can be used${more}.`);
  return skipped;
}

function reportJoins(schema: Schema, progress: (message: string) => void): TrainResult['joins'] {
  const joins = schema.joins.map(({ left, right, source }) => ({
    join: `${describeKey(schema, left)} = ${describeKey(schema, right)}`,
    source,
  }));
  progress(joins.length > 0 ? 'Joins, with those that they imply:' : 'No joins were found. Name any with --join.');
  for (const { join, source } of joins) progress(`  ${join}  (${source})`);
  return joins;
}

/** Trains a model in one read-only snapshot, and replaces `out` whole or not at all. */
export async function train(options: TrainOptions): Promise<TrainResult> {
  const { out, workload, generate, kind = DEFAULT_KIND, seed = 1, progress = () => {} } = options;
  const started = performance.now();
  const { defaults, singleTable } = await importKind(kind);
  const settings = resolveSettings(kind, defaults, options.settings);
  checkWritable(out);

  return inSnapshot(options.db, async (client) => {
    const catalog = await readSchema(client, options);
    const { tables, database } = catalog;
    if (tables.length === 0) {
      throw new RowcastError(
        `Database "${database.name}" has no table to train on. Check --db, and GRANT SELECT to this role.`,
      );
    }
    const rows = tables.reduce((sum, table) => sum + table.rows, 0);
    progress(`Database ${database.name}: ${tables.length} tables, ${rows.toLocaleString('en')} rows.`);

    const statements = workload === undefined ? [] : await parseWorkload(workload, catalog);
    const skipped = workload === undefined ? [] : reportSkipped(workload, statements, progress);
    const texts = statements.flatMap(({ sql }) => sql ?? []);
    const schema = await discoverJoins(client, catalog, { ...options, statements: texts });
    const joins = reportJoins(schema, progress);
    if (singleTable) progress(`${kind} counts base tables only, and leaves joins to PostgreSQL's selectivities.`);

    let prepared: Promise<TrainingQueries & { heldOut: readonly Example[] }> | undefined;
    const queries = (): Promise<TrainingQueries> => {
      const given = statements.flatMap(({ query }) => query ?? []);
      prepared ??= prepareQueries({ client, schema, seed, workload: given, generate, progress });
      return prepared;
    };
    const { file, model } = await fitModel({ client, schema, kind, seed, settings, queries, progress });
    writeModelFile(out, file);
    if (model.engine) progress(`Estimates are computed by: ${model.engine}.`);

    const heldOut = await scoreHeldOut(client, model, (await prepared)?.heldOut ?? []);
    if (model.negatives > 0) progress(`${model.negatives} held-out sums were negative, and count as one row.`);
    const seconds = (performance.now() - started) / 1000;
    return {
      file: out,
      kind,
      bytes: file.length,
      checksum: model.checksum,
      seconds,
      tables: tables.length,
      joins,
      skipped,
      heldOut,
    };
  });
}
