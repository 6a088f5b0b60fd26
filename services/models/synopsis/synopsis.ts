/** What a synopsis holds, and its bytes. docs/internals/synopsis.md explains the method. */
import type { Key, Schema, Table } from '../../query/schema.js';
import type { TableData } from '../../query/table-data.js';
import type { Value } from '../../query/values.js';
import type { StoredState } from '../estimator.js';
import { Packer, Unpacker } from '../packing.js';

/** A sample's codes must fit in 16 bits. */
export const MOST_SAMPLED_ROWS = 65_000;
/** With fewer sampled rows than this, PostgreSQL knows more of a table's common values. */
export const COARSE_SAMPLE = 6400;
const REVISION = 2;

/** The values of a join key, shared by all the tables that join on it, and split into buckets. */
export interface Domain {
  /** Their columns correspond by position. */
  readonly members: readonly Key[];
  /** The distinct values in each bucket. Bucket 0 stands for NULL and has none. */
  readonly keys: readonly number[];
  /** For each member, how well the buckets described it when they were made. */
  readonly fits?: readonly BucketFit[];
  readonly corrections?: readonly Correction[];
}

/** Two members of a domain whose join has `factor` times the rows that the buckets give. */
export interface Correction {
  readonly members: readonly number[];
  readonly factor: number;
}

/** A refresh keeps a domain's buckets for as long as these stay near their first values. */
export interface BucketFit {
  /** The share of the table's rows whose key has no bucket of its own kind, and so is in the last one. */
  readonly restShare: number;
  /** The size of the table's join with itself, over the size that the buckets predict. */
  readonly skew: number;
}

/** A join to a unique key, for which the model holds the parent row of each sampled row of the child. */
export interface ParentJoin {
  readonly child: Key;
  readonly parent: Key;
}

/** Only in files of revision 1: a composite key without buckets, with the measured sizes of its joins. */
export interface Correlation {
  readonly members: readonly Key[];
  /** The selectivity of joining member i to member j. */
  readonly selectivities: readonly (readonly number[])[];
}

/** Cells that cover a column's values in order. A common value has a cell of its own. */
export interface Histogram {
  readonly lows: readonly Value[];
  readonly highs: readonly Value[];
  readonly distinct: readonly number[];
}

/** One table's side of a domain. */
export interface Membership {
  readonly domain: number;
  readonly member: number;
  /** The bucket of each sampled row. */
  readonly buckets: Uint16Array;
  /** For each bucket, the share of its values that occur in this table. */
  readonly presence: Float32Array;
}

export interface TableSynopsis {
  readonly sample: TableData;
  /** For each sampled row, how many rows that were not sampled it stands for. */
  readonly unseen: Float32Array;
  /** Empty when the sample is the whole table. */
  readonly histograms: ReadonlyMap<string, Histogram>;
  /** The rows that a value may have and still be missing from the histograms. */
  readonly missedRows: number;
  readonly memberships: readonly Membership[];
}

export interface Joins {
  readonly domains: readonly Domain[];
  readonly correlations: readonly Correlation[];
  readonly parentJoins?: readonly ParentJoin[];
}

export interface Synopsis extends Joins {
  /** A file keeps the estimates of the revision that wrote it. */
  readonly revision: number;
  readonly tables: readonly TableSynopsis[];
  /** For each parent join, the parent's rows in the order of the child's sample: all NULL where there is none. */
  readonly parents: readonly TableSynopsis[];
}

interface TableHead {
  readonly histograms: readonly [string, readonly number[]][];
  readonly missedRows: number;
  readonly memberships: readonly [number, number][];
}

/** Ten bits of mantissa are far finer than a sample's own error, and halve the bytes. */
function coarsened(values: Float32Array): Float32Array {
  const bits = new Uint32Array(values.slice().buffer);
  return new Float32Array(bits.map((word) => (word + 0x1000) & ~0x1fff).buffer);
}

export function packTable({ sample, unseen, histograms, missedRows, memberships }: TableSynopsis): Uint8Array {
  const packer = new Packer();
  const head: TableHead = {
    histograms: [...histograms].map(([name, { distinct }]) => [name, distinct]),
    missedRows,
    memberships: memberships.map(({ domain, member }) => [domain, member]),
  };
  packer.json(head);
  packer.table(sample);
  packer.numbers(coarsened(unseen));
  for (const { lows, highs, distinct } of histograms.values()) {
    packer.values(lows);
    packer.values(highs.filter((_, cell) => distinct[cell] > 1));
  }
  for (const { buckets, presence } of memberships) {
    packer.numbers(buckets);
    packer.numbers(coarsened(presence));
  }
  return packer.finish();
}

export function unpackTable(packed: ArrayBufferView, table: Table): TableSynopsis {
  const unpacker = new Unpacker(packed);
  const head = unpacker.json<TableHead>();
  const sample = unpacker.table(table);
  const unseen = unpacker.floats();
  const histograms = head.histograms.map(([name, distinct]): [string, Histogram] => {
    const [lows, wide] = [unpacker.values(), unpacker.values().reverse()];
    return [
      name,
      { lows, highs: lows.map((low, cell) => (distinct[cell] > 1 ? (wide.pop() as Value) : low)), distinct },
    ];
  });
  const memberships = head.memberships.map(([domain, member]) => ({
    domain,
    member,
    buckets: unpacker.codes() as Uint16Array,
    presence: unpacker.floats(),
  }));
  return { sample, unseen, histograms: new Map(histograms), missedRows: head.missedRows, memberships };
}

export function packJoins(joins: Joins): Uint8Array {
  const packer = new Packer();
  packer.json(joins);
  return packer.finish();
}

export function unpackJoins({ tensors }: StoredState): Joins {
  return new Unpacker(tensors.joins).json<Joins>();
}

/** The packed parts of a synopsis that there are several of. Only a refresh reads `keys`, one for each domain. */
export type PartName = 'table' | 'parent' | 'keys';

export function storedPart({ tensors }: StoredState, name: PartName, index: number): Uint8Array | undefined {
  return tensors[`${name}.${index}`] as Uint8Array | undefined;
}

export function storedState(joins: Joins, parts: Record<PartName, readonly (Uint8Array | undefined)[]>): StoredState {
  const named = Object.entries(parts).flatMap(([name, list]) =>
    list.flatMap((packed, i) => (packed ? [[`${name}.${i}`, packed]] : [])),
  );
  return { details: { revision: REVISION }, tensors: { joins: packJoins(joins), ...Object.fromEntries(named) } };
}

export function unpackSynopsis(state: StoredState, schema: Schema): Synopsis {
  const joins = unpackJoins(state);
  const unpack = (name: PartName, index: number, table: number): TableSynopsis =>
    unpackTable(storedPart(state, name, index) as Uint8Array, schema.tables[table]);
  return {
    ...joins,
    revision: (state.details as { revision: number } | null)?.revision ?? 1,
    tables: schema.tables.map((_, i) => unpack('table', i, i)),
    parents: (joins.parentJoins ?? []).map(({ parent }, i) => unpack('parent', i, parent.table)),
  };
}
