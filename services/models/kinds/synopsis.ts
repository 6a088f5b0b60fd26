/** A measure over joins, built from the data alone. */
import type { Kind } from '../estimator.js';
import { SynopsisEstimator } from '../synopsis/serve/estimator.js';
import { unpackSynopsis } from '../synopsis/synopsis.js';

export const kind: Kind = {
  // With 0, the rows of samples and the size of the file follow from the database.
  defaults: { rows: 0, buckets: 1024, megabytes: 0 },
  singleTable: false,
  train: async (context) => (await import('../synopsis/build/build.js')).buildSynopsis(context),
  load: (state, schema) => new SynopsisEstimator(unpackSynopsis(state, schema)),
};
