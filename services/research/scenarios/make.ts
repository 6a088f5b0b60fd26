/** Makes a scenario: training, in-distribution and shifted queries, generated or split from a workload. */
import type pg from 'pg';
import type { Labelled, Part } from '../../harness/scenario-folder.js';
import { makeFolder, writeScenario } from '../../harness/scenario-folder.js';
import type { DataSource } from '../../models/estimator.js';
import { uniformQueries } from '../../models/neural/training/uniform-queries.js';
import type { Block } from '../../query/block.js';
import type { Query } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import type { TableData } from '../../query/table-data.js';
import { fromBlock, isPlainBlock, toBlock } from '../../query/to-block.js';
import { queryToSql } from '../../query/to-sql.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import { Random } from '../../support/random.js';
import { createDataSource } from '../../trainer/database/data-source.js';
import type { Counter } from '../../trainer/labels/counter.js';
import { blockName } from '../../trainer/queries/block-name.js';
import { createGenerator } from '../../trainer/queries/generator.js';
import { createStudyCounter } from '../star-counter.js';
import type { Interval, Scale, ShiftAxis } from './axis.js';
import { readAxis } from './axis.js';
import type { SchemaAndWorkload } from './schema.js';
import { readSchemaWith } from './schema.js';
import type { Shift, Side } from './shifts.js';
import { DEFAULT_BOUNDS, pointShift, presenceShift, rangeShift, shapeShift } from './shifts.js';

const DEFAULT_TRAIN = 10_000;
const DEFAULT_TEST = 1000;
/** Generation gives up after this many candidates for each query wanted. */
const TRIES_PER_QUERY = 20;
const SHAPE_POOL = 2000;
/** The most filters in any of the authors' DSB statements. */
const MOST_UNIFORM_FILTERS = 6;
const SAMPLED_FOR_DOMAINS = 20_000;

export interface ScenarioOptions {
  readonly out: string;
  readonly shift: 'centre' | 'granularity' | 'presence' | 'point' | 'shapes';
  readonly column?: string;
  readonly scale?: Scale;
  readonly bounds?: Interval;
  /** Trains on the side that is otherwise tested. */
  readonly reverse?: boolean;
  /** Split into the three parts, or with `generate`, imitated. Without one, queries are generated at random. */
  readonly workload?: string;
  readonly generate?: boolean;
  /** Draws uniformly over the workload's joins and filtered columns, as the paper's authors do. */
  readonly uniform?: boolean;
  /** The most queries to train on, and the most in each test file. */
  readonly train?: number;
  readonly test?: number;
  /** Leaves out queries with more rows than this. */
  readonly maxRows?: number;
  /** A counter of the same snapshot, which may already hold the tables. */
  readonly counter?: Counter;
  /** Gives the workload as it was read for an earlier scenario of the same snapshot. */
  readonly read?: () => Promise<SchemaAndWorkload>;
  readonly seed: number;
  readonly progress: (message: string) => void;
}

export interface ScenarioSummary {
  readonly folder: string;
  readonly queries: Readonly<Record<Part, number>>;
}

interface Candidate {
  readonly query: Query;
  readonly block: Block;
  readonly sql: string;
}

export function checkScenarioOptions({ shift, column, bounds, reverse, uniform, workload }: ScenarioOptions): void {
  if (uniform && !workload)
    throw new UsageError('--uniform takes its joins and columns from a workload. Give --workload FILE.');
  if ((shift === 'presence' || shift === 'point') && bounds)
    throw new UsageError(`The shift ${shift} has no bounds. Leave --bounds out.`);
  if (shift === 'shapes' && (column || bounds || reverse)) {
    throw new UsageError('--column, --bounds and --reverse are for the shifts of one column. Leave them out.');
  }
  if (shift !== 'shapes' && !column)
    throw new UsageError(`The shift ${shift} moves one column. Name it with --column TABLE.COLUMN.`);
}

function candidateOf(schema: Schema, block: Block): Candidate {
  const query = fromBlock(schema, block);
  return { query, block, sql: queryToSql(query, undefined, schema) };
}

/** Undefined when the workload's own queries are to be split. `first` is a table that random queries must have. */
async function queryDrawer(
  { workload, generate, uniform }: ScenarioOptions,
  { schema, data, templates, first }: { schema: Schema; data: DataSource; templates: readonly Block[]; first?: number },
): Promise<((random: Random) => Block) | undefined> {
  if (uniform) {
    const samples = new Map<number, TableData>();
    for (const table of new Set(templates.flatMap(({ tables }) => tables.map((each) => each.table)))) {
      samples.set(table, await data.sample(table, SAMPLED_FOR_DOMAINS));
    }
    return uniformQueries(templates, (table, column) => samples.get(table)?.columns.get(column), MOST_UNIFORM_FILTERS);
  }
  if (workload && !generate) return undefined;
  const generator = await createGenerator(schema, data, templates);
  return (random) => (workload ? generator.like(random.pick(templates), random) : generator.random(random, first));
}

function columnShift({ shift, bounds, reverse = false }: ScenarioOptions, axis: ShiftAxis): Shift {
  if (shift === 'centre' || shift === 'granularity')
    return rangeShift(shift, axis, bounds ?? DEFAULT_BOUNDS[shift], reverse);
  return (shift === 'point' ? pointShift : presenceShift)(axis, reverse);
}

/** Runs inside a snapshot. Queries with no rows are left out, since every estimate of them scores alike. */
export async function makeScenario(client: pg.Client, options: ScenarioOptions): Promise<ScenarioSummary> {
  const { out, workload, seed, progress, train = DEFAULT_TRAIN, test = DEFAULT_TEST, maxRows = Infinity } = options;
  checkScenarioOptions(options);
  makeFolder(out);
  const { schema, statements } = await (options.read?.() ?? readSchemaWith(client, workload, progress));
  const random = new Random(seed, `scenario ${options.shift}`);
  const data = createDataSource(client, schema, seed);
  const counter = options.counter ?? createStudyCounter(client, schema);
  const given = random.shuffled(
    statements.map(({ query, sql }): Candidate => ({ query, sql, block: toBlock(schema, query) })),
  );

  const axis = options.column
    ? await readAxis(client, schema, data, options.column, options.scale ?? 'value')
    : undefined;
  const templates = given
    .map(({ block }) => block)
    .filter((block) => !axis || block.tables.some(({ table }) => table === axis.table));
  if (workload && templates.length === 0) {
    throw new RowcastError(`No query of ${workload} reads the table of ${options.column}. Choose another column.`);
  }
  await counter.preload(templates);
  const drawer = await queryDrawer(options, { schema, data, templates, first: axis?.table });
  const draw = drawer && ((): Block => drawer(random));
  const shift = axis
    ? columnShift(options, axis)
    : shapeShift(draw ? Array.from({ length: SHAPE_POOL }, draw) : templates, random);

  function* candidates(side: Side, wanted: number): Generator<Candidate> {
    if (!draw) return yield* given;
    for (let tries = 0; tries < wanted * TRIES_PER_QUERY; tries++) {
      // Uniform queries are only sorted into the two sides, so that they stay uniform.
      const block = options.uniform ? draw() : shift.moveTo(draw(), side, random);
      if (shift.sideOf(block) === side) yield candidateOf(schema, block);
    }
  }
  const seen = new Set<string>();
  const gather = async (side: Side, wanted: number): Promise<Labelled[]> => {
    progress(`Counting up to ${wanted} queries ${side} the training distribution`);
    const found: Labelled[] = [];
    for (const { query, block, sql } of candidates(side, wanted)) {
      const name = isPlainBlock(schema, query) ? blockName(block) : sql;
      if (seen.has(name) || shift.sideOf(block) !== side) continue;
      seen.add(name);
      const rows = await counter.countQuery(query);
      if (rows && rows <= maxRows && found.push({ sql, rows }) === wanted) break;
    }
    if (found.length >= (side === 'inside' ? 2 : 1)) return found;
    throw new RowcastError(
      `Too few queries with rows lie ${side} the training distribution. Try other --bounds, --scale rank, a higher --max-rows or --generate.`,
    );
  };

  const inside = random.shuffled(await gather('inside', train + test));
  const inDistribution = inside.splice(0, Math.ceil((inside.length * test) / (train + test)));
  const parts = { train: inside, 'in-distribution': inDistribution, ood: await gather('outside', test) };
  writeScenario(out, parts);
  return {
    folder: out,
    queries: { train: inside.length, 'in-distribution': inDistribution.length, ood: parts.ood.length },
  };
}
