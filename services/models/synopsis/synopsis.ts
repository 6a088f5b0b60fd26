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

/** The values of a join key, shared by all the tables that join on it, and split into buckets. */
export interface Domain {
  /** Their columns correspond by position. */
  readonly members: readonly Key[];
  /** The distinct values in each bucket. Bucket 0 stands for NULL and has none. */
  readonly keys: readonly number[];
}

/** A composite key without buckets, kept to correct for the correlation between its columns. */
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

export interface Synopsis {
  readonly domains: readonly Domain[];
  readonly correlations: readonly Correlation[];
  readonly tables: readonly TableSynopsis[];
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

function unpackTable(packed: ArrayBufferView, table: Table): TableSynopsis {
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

export type Joins = Pick<Synopsis, 'domains' | 'correlations'>;

export function packJoins(joins: Joins): Uint8Array {
  const packer = new Packer();
  packer.json(joins);
  return packer.finish();
}

export function storedState(joins: Uint8Array, tables: readonly Uint8Array[]): StoredState {
  return {
    details: null,
    tensors: { joins, ...Object.fromEntries(tables.map((packed, i) => [`table.${i}`, packed])) },
  };
}

export function unpackSynopsis({ tensors }: StoredState, schema: Schema): Synopsis {
  return {
    ...new Unpacker(tensors.joins).json<Joins>(),
    tables: schema.tables.map((table, i) => unpackTable(tensors[`table.${i}`], table)),
  };
}
