/** A measure over joins, built from the data alone. */
import type { Kind } from '../estimator.js';
import { SynopsisEstimator } from '../synopsis/serve/estimator.js';
import { unpackSynopsis } from '../synopsis/synopsis.js';

export const kind: Kind = {
  defaults: { rows: 16_384, buckets: 1024, megabytes: 5 },
  singleTable: false,
  train: async (context) => (await import('../synopsis/build/build.js')).buildSynopsis(context),
  load: (state, schema) => new SynopsisEstimator(unpackSynopsis(state, schema)),
};
