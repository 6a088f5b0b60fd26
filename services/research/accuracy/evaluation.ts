/** What `rowcast evaluate --json` prints. Fields may be added within a version; none changes its meaning. */
import type { Settings } from '../../models/estimator.js';
import type { Percentiles } from '../../support/figures.js';

export const EVALUATION_FORMAT = 'rowcast-evaluation';
export const EVALUATION_VERSION = 1;

export type Stars = 0 | 1 | 2;

export interface Score {
  /** `in-distribution`, `ood`, or the name of a workload file. */
  readonly split: string;
  /** `tables` and `joins` are given only for a split that has both. */
  readonly queries: 'all' | 'tables' | 'joins';
  /** Of the selectivity: the rows as a share of the same join's rows without filters. */
  readonly rmse: number;
  readonly qError: Percentiles;
  /** The q-error at each percentile from 0 to 100. */
  readonly qErrorCurve: readonly number[];
  readonly stars: { readonly rmse: Stars; readonly qError: Stars };
  /** The queries on which a signed measure's sum was negative, and counted as one row. */
  readonly negatives: number;
}

export interface Violations {
  readonly checks: number;
  /** The two halves of a range did not add up to the whole. */
  readonly additivity: number;
  /** A half got more rows than the whole. */
  readonly monotonicity: number;
}

export interface ModelScores {
  /** `postgres`, a model file, or a kind with its settings. */
  readonly name: string;
  readonly kind: string;
  readonly scores: readonly Score[];
  readonly violations: Violations;
  /** The rest is absent for PostgreSQL. */
  readonly settings?: Settings;
  readonly singleTable?: boolean;
  readonly bytes?: number;
  readonly microsecondsPerQuery?: number;
  /** Only for a model trained in this run; labelling is not counted. */
  readonly trainSeconds?: number;
}

export interface Evaluation {
  readonly format: typeof EVALUATION_FORMAT;
  readonly version: typeof EVALUATION_VERSION;
  /** The scenario's or the workloads' names. */
  readonly name: string;
  readonly database: string;
  readonly serverVersion: string;
  readonly seed: number;
  /** PostgreSQL first. */
  readonly models: readonly ModelScores[];
}
