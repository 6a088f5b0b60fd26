/** The package's API. docs/reference/api.md says which parts are promised. */
import type { TrainOptions, TrainResult } from './trainer/train.js';

export { type AppOptions, buildApp, type CountSource } from './daemon/http/app.js';
export { KIND_NAMES, type KindName } from './models/kinds.js';
export { loadModel, type Model } from './models/model.js';
export type { Estimates, Predicate, Query } from './query/query.js';
export { RowcastError, UsageError } from './support/errors.js';
export { estimate } from './trainer/estimate-sql.js';
export type { TrainOptions, TrainResult };

/** Trains a model and writes its file. The training stack is loaded only now, so a program that serves never has it. */
export async function train(options: TrainOptions): Promise<TrainResult> {
  return (await import('./trainer/train.js')).train(options);
}
