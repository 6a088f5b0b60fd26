/** Makes a kind from a method that learns one table's measure from regions and their selectivities. */
import type { Example } from '../../query/block.js';
import type { Predicate } from '../../query/query.js';
import { columnsOf, lowestTable } from '../../query/query.js';
import type { Table } from '../../query/schema.js';
import { isQuantity } from '../../query/values.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import { Random } from '../../support/random.js';
import type { Kind, Tensor, TrainingContext } from '../estimator.js';
import type { Axis } from '../neural/features/axis.js';
import type { SampleParts } from '../neural/features/sample.js';
import { TableSample } from '../neural/features/sample.js';
import { thinColumn } from '../neural/training/thin-column.js';
import { Packer, Unpacker } from '../packing.js';
import type { Region } from './region.js';
import { regionOf } from './region.js';

/** Raise it with any change to what a method's parameters mean. */
const FORMAT = 1;
const SAMPLED_ROWS = 65_536;
/** Rows whose values become knots of the axes of columns with many values. */
const KNOT_ROWS = 128;
/** A column of more categories than this is left to PostgreSQL. */
const MOST_CATEGORIES = 1024;

export interface Observation {
  readonly region: Region;
  readonly selectivity: number;
}

/** Every bound that the observations put on one axis. */
export function boundsOn(axis: number, observations: readonly Observation[]): number[] {
  return observations.flatMap(({ region }) => region.find((side) => side.axis === axis)?.ranges ?? []);
}

export interface TableContext<Name extends string> {
  readonly axes: readonly Axis[];
  readonly observations: readonly Observation[];
  readonly rows: number;
  readonly settings: Readonly<Record<Name, number>>;
  readonly random: Random;
  /** The exact selectivity of any filter on the table. */
  observe(filter: Predicate): Promise<number>;
}

export interface Method<Name extends string> {
  /** Each setting's default, least and most. One whose three numbers are whole takes only whole numbers. */
  readonly settings: Readonly<Record<Name, readonly [number, number, number]>>;
  fit(context: TableContext<Name>): Float32Array[] | Promise<Float32Array[]>;
  /** The selectivity of a region, from what `fit` returned. */
  open(parameters: readonly Float32Array[], axes: readonly Axis[]): (region: Region) => number;
}

const tensorName = (table: number): string => `table${table}`;

function axesOnly(table: Table, data: SampleParts['data'], shares: SampleParts['shares']): TableSample {
  return new TableSample(table, { data, shares, uniform: { start: 0, rows: 0 }, fanouts: [], keyed: [] });
}

/** The axes of the columns that the examples filter. */
async function readAxes(
  { schema, data }: TrainingContext,
  index: number,
  examples: readonly Example[],
  random: Random,
): Promise<TableSample> {
  const table = schema.tables[index];
  const names = new Set(examples.flatMap(({ block }) => block.tables[0].filters.flatMap(columnsOf)));
  const sample = await data.sample(index, SAMPLED_ROWS);
  const knotRows = Array.from({ length: KNOT_ROWS }, () => random.below(sample.rows));
  const thinned = [...sample.columns]
    .filter(
      ([name, { column, values }]) =>
        names.has(name) && values.length > 0 && (isQuantity(column) || values.length <= MOST_CATEGORIES),
    )
    .map(([name, column]) => ({ name, ...thinColumn(column, knotRows, table.rows) }));
  const columns = new Map(thinned.map(({ name, data }) => [name, { ...data, codes: new Uint8Array() }]));
  return axesOnly(table, { rows: 0, columns }, new Map(thinned.map(({ name, shares }) => [name, shares])));
}

function pack({ parts }: TableSample, parameters: readonly Float32Array[]): Tensor {
  const packer = new Packer();
  packer.table(parts.data);
  packer.json({ points: [...parts.shares.values()].map(({ point }) => point), arrays: parameters.length });
  for (const array of [...[...parts.shares.values()].map(({ cells }) => cells), ...parameters]) packer.numbers(array);
  return packer.finish();
}

function unpack(table: Table, tensor: Tensor): { sample: TableSample; parameters: Float32Array[] } {
  const unpacker = new Unpacker(tensor);
  const data = unpacker.table(table);
  const { points, arrays } = unpacker.json<{ points: number[]; arrays: number }>();
  const shares = new Map(
    [...data.columns.keys()].map((name, i) => [name, { point: points[i], cells: unpacker.floats() }]),
  );
  return { sample: axesOnly(table, data, shares), parameters: Array.from({ length: arrays }, () => unpacker.floats()) };
}

export function perTableKind<Name extends string>(method: Method<Name>): Kind {
  const limits = Object.entries<readonly number[]>(method.settings);
  return {
    defaults: Object.fromEntries(limits.map(([name, [fallback]]) => [name, fallback])),
    singleTable: true,

    async train(context) {
      const settings = context.settings as Record<Name, number>;
      for (const [name, limit] of limits) {
        const [isWhole, [, least, most], value] = [limit.every(Number.isInteger), limit, settings[name as Name]];
        if (value >= least && value <= most && (!isWhole || Number.isInteger(value))) continue;
        throw new UsageError(
          `The setting ${name} cannot be "${value}". Give a ${isWhole ? 'whole ' : ''}number from ${least} to ${most}.`,
        );
      }
      const queries = await context.queries();
      const filtered = queries.train.filter(
        ({ block }) => block.tables.length === 1 && block.classes.length === 0 && block.tables[0].filters.length > 0,
      );
      const tensors: Record<string, Tensor> = {};
      for (const [index, table] of context.schema.tables.entries()) {
        const examples = filtered.filter(({ block }) => block.tables[0].table === index);
        if (examples.length === 0 || table.rows === 0) continue;
        const random = new Random(context.seed, `measure ${index}`);
        const sample = await readAxes(context, index, examples, random);
        const observations = examples.flatMap(({ block, rows }) => {
          const region = regionOf(sample, block.tables[0].filters);
          return region?.every(({ ranges }) => ranges.length > 0) ? [{ region, selectivity: rows / table.rows }] : [];
        });
        if (observations.length === 0) continue;
        context.progress(`Fitting ${table.name} to ${observations.length} queries on ${sample.columns.size} columns`);
        const observe = async (filter: Predicate): Promise<number> =>
          (await queries.count({ tables: [{ table: index, filters: [filter] }], classes: [] })) / table.rows;
        const axes = [...sample.columns.values()];
        tensors[tensorName(index)] = pack(
          sample,
          await method.fit({ axes, observations, rows: table.rows, settings, random, observe }),
        );
      }
      return { details: { format: FORMAT }, tensors };
    },

    load({ details, tensors }, schema) {
      const { format } = details as { format: number };
      if (format > FORMAT) {
        throw new RowcastError(`The model is too new: its format is ${format}, not ${FORMAT}. Upgrade Rowcast.`);
      }
      const measures = schema.tables.map((table, index) => {
        if (!tensors[tensorName(index)]) return undefined;
        const { sample, parameters } = unpack(table, tensors[tensorName(index)]);
        return { sample, selectivity: method.open(parameters, [...sample.columns.values()]) };
      });
      const rowsOf = (table: number, filters: readonly Predicate[]): number => {
        const measure = filters.length > 0 ? measures[table] : undefined;
        const region = measure && regionOf(measure.sample, filters);
        return schema.tables[table].rows * (region ? measure.selectivity(region) : 1);
      };
      return {
        judgesFilter: (table, predicate) =>
          !!measures[table] && regionOf(measures[table].sample, [predicate]) !== undefined,
        judgesJoin: () => false,
        open(block) {
          const rows = block.tables.map(({ table, filters }) => rowsOf(table, filters));
          return { rows: (set) => (set & (set - 1) ? Number.NaN : rows[lowestTable(set)]) };
        },
      };
    },
  };
}
