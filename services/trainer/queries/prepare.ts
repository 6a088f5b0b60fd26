/** Makes, splits and labels the queries that a model learns from. */
import type pg from 'pg';
import type { TrainingQueries } from '../../models/estimator.js';
import { exactKernels } from '../../models/kernels/exact.js';
import type { Block, Example } from '../../query/block.js';
import { subBlock } from '../../query/block.js';
import type { Query, TableSet } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { subplansOfBlock } from '../../query/subplans.js';
import { toBlock } from '../../query/to-block.js';
import { UsageError } from '../../support/errors.js';
import { Random } from '../../support/random.js';
import { createDataSource } from '../database/data-source.js';
import type { Counter } from '../labels/counter.js';
import { createCounter } from '../labels/counter.js';
import { blockName, subplanNamer } from './block-name.js';
import { createGenerator } from './generator.js';

/** The default amount ends at the first of these. They count work and not time, so that a seed repeats its run. */
const QUERIES_PER_COLUMN = 150;
const MOST_QUERIES = 20_000;
const MOST_SUBPLANS = 120_000;
const MOST_ROWS_VISITED = 3e10;
const FEWEST_QUERIES = 200;
/** A row visited inside PostgreSQL costs this many visits in memory. */
const SERVER_COST = 100;

/** A workload with more, such as a month's log, is sampled. */
const MOST_WORKLOAD_SUBPLANS = 500_000;
const HELD_OUT_SHARE = 0.05;
const MOST_HELD_OUT = 200;
const MOST_VALIDATION = 1000;
const PROGRESS_MS = 5000;

export interface PrepareOptions {
  readonly client: pg.Client;
  readonly schema: Schema;
  readonly seed: number;
  readonly workload: readonly Query[];
  /** How many training queries to add to the workload's. The default suits the database's size. */
  readonly generate?: number;
  readonly progress: (message: string) => void;
  /** A counter that already holds the tables. */
  readonly counter?: Counter;
}

export interface PreparedQueries extends TrainingQueries {
  /** Like `train`, but sharing no sub-plan with it or with `validation`. */
  readonly heldOut: readonly Example[];
}

/** The workload's distinct queries in random order, for as long as their sub-plans are within the limit. */
export function sampleWorkload({ schema, workload, progress }: PrepareOptions, random: Random): Block[] {
  const blocks = workload.map((query) => toBlock(schema, query)).filter((block) => block.tables.length > 0);
  const distinct = new Map<string, Block>();
  let subplans = 0;
  for (const block of random.shuffled(blocks)) {
    const name = blockName(block);
    if (distinct.has(name)) continue;
    subplans += subplansOfBlock(block).sets.length;
    if (subplans > MOST_WORKLOAD_SUBPLANS) {
      progress(
        `The workload has over ${MOST_WORKLOAD_SUBPLANS} sub-plans, so ${distinct.size} of its queries are used.`,
      );
      break;
    }
    distinct.set(name, block);
  }
  return [...distinct.values()];
}

export interface Work {
  readonly subplans: number;
  /** Rows, in units of a visit in memory. */
  readonly visited: number;
}

/** What it takes to label a block. */
export function workOf(schema: Schema, counter: Counter, block: Block): Work {
  const { sets } = subplansOfBlock(block);
  let visited = 0;
  for (const set of sets) {
    const tables = tablesIn(set).map((at) => block.tables[at].table);
    const rows = tables.reduce((sum, table) => sum + schema.tables[table].rows, 0);
    visited += tables.every((table) => counter.holds(table)) ? rows : rows * SERVER_COST;
  }
  return { subplans: sets.length, visited };
}

function defaultAmount(schema: Schema, counter: Counter, draw: () => Block): Block[] {
  const columns = schema.tables.reduce((sum, table) => sum + table.columns.length, 0);
  const most = Math.min(MOST_QUERIES, QUERIES_PER_COLUMN * (columns + schema.joins.length));
  const blocks: Block[] = [];
  let [subplans, visited] = [0, 0];
  while (
    blocks.length < FEWEST_QUERIES ||
    (blocks.length < most && subplans < MOST_SUBPLANS && visited < MOST_ROWS_VISITED)
  ) {
    const block = draw();
    blocks.push(block);
    const work = workOf(schema, counter, block);
    subplans += work.subplans;
    visited += work.visited;
  }
  return blocks;
}

/**
 * Labels each sub-plan that `seen` lacks and adds it there, so that no two parts share one. Those that `executed`
 * has, by name, are not counted again.
 */
export async function label(
  blocks: readonly Block[],
  counter: Counter,
  seen: Map<string, Example>,
  onBlock: () => void,
  executed: ReadonlyMap<string, number> = new Map(),
): Promise<Example[]> {
  const examples: Example[] = [];
  for (const block of blocks) {
    const nameOf = subplanNamer(block);
    const unseen = new Map<string, TableSet>();
    for (const set of subplansOfBlock(block).sets) {
      const name = nameOf(set);
      if (!seen.has(name) && !unseen.has(name)) unseen.set(name, set);
    }
    const sets = [...unseen].flatMap(([name, set]) => (executed.has(name) ? [] : set));
    const counts = await counter.countSubplans(block, sets);
    let next = 0;
    for (const [name, set] of unseen) {
      const example = { block: subBlock(block, set), rows: executed.get(name) ?? counts[next++] };
      seen.set(name, example);
      examples.push(example);
    }
    onBlock();
  }
  return examples;
}

export async function prepareQueries(options: PrepareOptions): Promise<PreparedQueries> {
  const { client, schema, seed, generate, progress, counter = createCounter(client, schema) } = options;
  const random = new Random(seed, 'queries');
  const given = sampleWorkload(options, random);
  if (given.length === 0 && generate === 0) {
    throw new UsageError(
      'There is no query to learn from. Give a workload on these tables, or let queries be generated.',
    );
  }
  const setAside = given.splice(0, Math.min(MOST_HELD_OUT, Math.floor(given.length * HELD_OUT_SHARE)));
  const generator = await createGenerator(schema, createDataSource(client, schema, seed), given, generate === 0);
  const times = (count: number, draw: () => Block): Block[] => Array.from({ length: count }, draw);
  const next = (): Block => (generate === 0 ? generator.like(random.pick(given), random) : generator.next(random));

  const alsoHeldOut = times(generate === 0 && setAside.length > 0 ? 0 : MOST_HELD_OUT, next);
  await counter.preload([...given, ...setAside, ...alsoHeldOut]);
  const learned = [
    ...given,
    ...(generate === undefined ? defaultAmount(schema, counter, next) : times(generate, next)),
  ];
  const validationSize = Math.min(MOST_VALIDATION, Math.max(FEWEST_QUERIES, Math.floor(learned.length / 10)));
  const shifted = times(validationSize, () => generator.shifted(random.pick(learned), random));
  const all = [...learned, ...setAside, ...alsoHeldOut, ...shifted];
  progress(
    `Labelling ${all.length} queries, ${given.length + setAside.length} of them from the workload, with ${exactKernels().name} kernels`,
  );
  await counter.preload(all);

  let [done, reported] = [0, Date.now()];
  const onBlock = (): void => {
    done++;
    if (Date.now() - reported < PROGRESS_MS) return;
    reported = Date.now();
    progress(`Labelled ${done} of ${all.length} queries`);
  };
  const seen = new Map<string, Example>();
  const train = await label(learned, counter, seen, onBlock);
  const whole = [...new Set(learned.flatMap((block) => seen.get(blockName(block)) ?? []))];
  const heldOut = await label([...setAside, ...alsoHeldOut], counter, seen, onBlock);
  const validation = await label(shifted, counter, seen, onBlock);
  progress(
    `Labelled sub-plans: ${train.length} to train on, ${validation.length} shifted for validation, ${heldOut.length} held out`,
  );
  return {
    train,
    whole,
    validation,
    heldOut,
    unlabelled: (source) => generator.shifted(source.pick(train).block, source),
    count: counter.count,
  };
}
