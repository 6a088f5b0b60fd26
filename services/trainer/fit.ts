import type pg from 'pg';
import type { Settings, TrainingContext, TrainingQueries } from '../models/estimator.js';
import { importKind } from '../models/kinds.js';
import type { Model } from '../models/model.js';
import { openModel } from '../models/model.js';
import { decodeModel, encodeModel } from '../models/model-file.js';
import type { Schema } from '../query/schema.js';
import { createDataSource } from './database/data-source.js';
import { resolveSettings } from './settings.js';

export interface FitOptions extends Partial<Pick<TrainingContext, 'data' | 'advance' | 'previous' | 'startFrom'>> {
  /** What is read if there is no `data`. */
  readonly client: pg.Client;
  readonly schema: Schema;
  readonly kind: string;
  readonly seed: number;
  readonly settings?: Settings;
  /** Called only by the kinds that learn from queries. */
  readonly queries: () => Promise<TrainingQueries>;
  readonly progress: (message: string) => void;
  readonly recipe?: unknown;
}

/** Trains one model. It is read back from its file's bytes, so a file that would not load is never written. */
export async function fitModel(options: FitOptions): Promise<{ file: Buffer; model: Model }> {
  const { client, schema, kind, seed, queries, progress, advance, previous, startFrom, recipe } = options;
  const { defaults, train } = await importKind(kind);
  const settings = resolveSettings(kind, defaults, options.settings);
  const data = options.data ?? createDataSource(client, schema, seed);
  const state = await train({ schema, seed, settings, data, queries, progress, advance, previous, startFrom });
  // SOURCE_DATE_EPOCH is the convention by which a build is made repeatable to the byte.
  const trainedAt = new Date(Number(process.env.SOURCE_DATE_EPOCH) * 1000 || Date.now()).toISOString();
  const file = encodeModel({ kind, trainedAt, seed, settings, schema, state, recipe });
  return { file, model: await openModel(decodeModel(file, 'The new model'), 'The new model') };
}
