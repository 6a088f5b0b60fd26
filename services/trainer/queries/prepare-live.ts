/** Makes and labels the queries of a training on the live workload. It recurs, so it is kept small. */
import type { Block, Example } from '../../query/block.js';
import { Random } from '../../support/random.js';
import { createDataSource } from '../database/data-source.js';
import { createCounter } from '../labels/counter.js';
import type { LiveWorkload } from '../live.js';
import { liveBlocks, seenRows } from '../live.js';
import { blockName } from './block-name.js';
import { createGenerator } from './generator.js';
import type { PreparedQueries, PrepareOptions, Work } from './prepare.js';
import { label, sampleWorkload, workOf } from './prepare.js';

/** The most work for each part. Rows visited are counted as in prepare.ts. */
const MOST_WORK = {
  heldOut: { subplans: 4000, visited: 2e9 },
  recent: { subplans: 10_000, visited: 5e9 },
  others: { subplans: 20_000, visited: 5e9 },
  generated: { subplans: 20_000, visited: 5e9 },
  validation: { subplans: 1000, visited: 5e8 },
};
/** However dear they are, so that a large database still learns. */
const FEWEST_QUERIES = 10;
const GENERATED = { perQuery: 3, fewest: 500, most: 3000 };
const VALIDATION_QUERIES = 200;
/** Of the generated queries. The rest cover the whole sample, and any other query, so that little is forgotten. */
const LIKE_RECENT = 0.5;

export async function prepareLiveQueries(options: PrepareOptions, live: LiveWorkload): Promise<PreparedQueries> {
  const { client, schema, seed, progress, counter = createCounter(client, schema) } = options;
  const random = new Random(seed, `live queries ${live.upTo}`);
  const affordable = (blocks: readonly Block[], most: Work): Block[] => {
    const kept: Block[] = [];
    let [subplans, visited] = [0, 0];
    for (const block of blocks) {
      if (kept.length >= FEWEST_QUERIES && (subplans > most.subplans || visited > most.visited)) break;
      const work = workOf(schema, counter, block);
      subplans += work.subplans;
      visited += work.visited;
      kept.push(block);
    }
    return kept;
  };
  const [allHeldOut, allRecent, sampled] = [live.heldOut, live.recent, live.others].map((part) =>
    liveBlocks(schema, part),
  );
  const allOthers = [...sampled, ...sampleWorkload(options, random)];
  await counter.preload([...allHeldOut, ...allRecent, ...allOthers]);
  const recent = affordable(allRecent, MOST_WORK.recent);
  const given = [...recent, ...affordable(allOthers, MOST_WORK.others)];

  const generator = await createGenerator(schema, createDataSource(client, schema, seed), given);
  const wanted = Math.min(GENERATED.most, Math.max(GENERATED.fewest, GENERATED.perQuery * given.length));
  const drawn = Array.from({ length: wanted }, () =>
    recent.length > 0 && random.next() < LIKE_RECENT
      ? generator.like(random.pick(recent), random)
      : generator.next(random),
  );
  await counter.preload(drawn);
  const learned = [...given, ...affordable(drawn, MOST_WORK.generated)];
  const shifted = Array.from({ length: VALIDATION_QUERIES }, () => generator.shifted(random.pick(learned), random));
  progress(`Labelling ${learned.length} queries, ${given.length} of them from the live workload`);

  const labelled = new Map<string, Example>();
  const seen = seenRows(schema, live);
  const labelAll = (blocks: readonly Block[]): Promise<Example[]> => label(blocks, counter, labelled, () => {}, seen);
  const train = await labelAll(learned);
  const whole = [...new Set(learned.flatMap((block) => labelled.get(blockName(block)) ?? []))];
  return {
    train,
    whole,
    heldOut: await labelAll(affordable(allHeldOut, MOST_WORK.heldOut)),
    validation: await labelAll(affordable(shifted, MOST_WORK.validation)),
    unlabelled: (source) => generator.shifted(source.pick(train).block, source),
    count: counter.count,
  };
}
