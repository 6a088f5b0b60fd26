/** Builds a synopsis: buckets for every join key first, then a sample of every table. */
import type { Key } from '../../../query/schema.js';
import type { StoredState, TrainingContext } from '../../estimator.js';
import type { Domain } from '../synopsis.js';
import { packJoins, storedState } from '../synopsis.js';
import { DomainBuilder } from './domains.js';
import { EarlierModel } from './earlier.js';
import { groupKeys } from './key-groups.js';
import { limitsFor } from './limits.js';
import { chooseParentJoins, coarseJoins } from './parents.js';
import { Progress } from './progress.js';
import { buildSamples } from './samples.js';
import { byteBudget, wantedRows } from './sizes.js';

const MOST_BUCKETS = 16_384;
/** Roughly what the rows of one bucket take in one table's sample. */
const BYTES_PER_BUCKET = 100;
/** The share of the file that may go to each key value's bucket, which only a refresh needs. */
const KEYS_SHARE = 0.25;
/** What the file's header takes for each part. */
const BYTES_PER_PART = 100;

/** As many domains' key buckets as fit, smallest first. A refresh reads all the tables of a domain without them. */
function packKeys(
  builder: DomainBuilder,
  earlier: EarlierModel | undefined,
  domains: readonly Domain[],
  bytes: number,
) {
  const packed = domains.map((_, i) => builder.buckets[i]?.keyBuckets.pack() ?? earlier?.domains[i]?.packedKeys);
  let left = bytes;
  for (const i of [...packed.keys()].sort((a, b) => (packed[a]?.length ?? 0) - (packed[b]?.length ?? 0))) {
    const size = (packed[i]?.length ?? 0) + BYTES_PER_PART;
    if (size <= left) left -= size;
    else packed[i] = undefined;
  }
  return { packed, bytes: bytes - left };
}

export async function buildSynopsis(context: TrainingContext): Promise<StoredState> {
  const { schema, settings, previous } = context;
  // The schema is stored as escaped JSON.
  const header =
    Buffer.byteLength(JSON.stringify(JSON.stringify(schema))) + BYTES_PER_PART * schema.tables.length + 5000;
  let bytes = byteBudget(schema, settings) - header;

  const groups: Key[][] = groupKeys(schema);
  const earlier = previous && new EarlierModel(schema, groups, previous);
  const stale = [...schema.tables.keys()].filter((table) => earlier?.stale.has(table) ?? true);
  const limits = limitsFor(schema, groups);
  const progress = new Progress(context, groups, limits, stale);
  const builder = new DomainBuilder(context, groups, earlier, limits, progress);
  const affordable = bytes / schema.tables.length / BYTES_PER_BUCKET;
  const domains = await builder.build(stale, Math.max(1, Math.min(Number(settings.buckets), affordable, MOST_BUCKETS)));
  const keys = packKeys(builder, earlier, domains, KEYS_SHARE * bytes);

  const parentJoins = chooseParentJoins(schema, [
    ...builder.buckets.flatMap((buckets) => (buckets ? coarseJoins(schema, buckets) : [])),
    ...(earlier?.parentJoins ?? []).filter(
      ({ child, parent }) => child.table >= 0 && !builder.pools[child.table] && parent.table >= 0,
    ),
  ]);
  bytes -= keys.bytes + packJoins({ domains, correlations: [], parentJoins }).length;
  const wanted = wantedRows(schema, groups, settings);
  const samples = await buildSamples({ context, builder, earlier, domains, parentJoins, wanted, bytes, progress });
  return storedState(
    { domains, correlations: [], parentJoins: samples.parents.map(({ join }) => join) },
    { table: samples.tables, parent: samples.parents.map(({ packed }) => packed), keys: keys.packed },
  );
}
