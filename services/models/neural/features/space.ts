/** The feature space: a model's samples, join sizes and feature numbers, which is all of it but the weights. */
import type { Block } from '../../../query/block.js';
import type { ColumnRef, Predicate } from '../../../query/query.js';
import { columnsOf } from '../../../query/query.js';
import type { Schema } from '../../../query/schema.js';
import type { JoinCatalog } from './joins.js';
import { BlockJoins, JoinClass, joinsName } from './joins.js';
import { conjunctsOf, rangeOf } from './ranges.js';
import type { SampleParts } from './sample.js';
import { TableSample } from './sample.js';
import { BlockShapes, mix } from './shapes.js';

/** Stored as JSON. A ColumnRef's table indexes the schema here. */
export interface Vocabulary {
  /** The tables and the columns that the network has features for. */
  readonly tables: readonly number[];
  readonly columns: readonly ColumnRef[];
  /** Columns that joins were seen to make equal. */
  readonly domains: readonly (readonly ColumnRef[])[];
  readonly shapes: readonly { readonly block: Block; readonly rows: number }[];
}

/** A table's features: itself, whether it has filters other than ranges, its share, and one for each fan-out. */
export const TABLE_FEATURES = 3;
const MOST_KEPT_SUBPLANS = 20_000;

export class Space implements JoinCatalog {
  readonly samples: readonly TableSample[];
  readonly sizes = new Map<number, number>();
  readonly largestSize: number;
  readonly tableFeatures: number;
  readonly joinFeatures: number;
  private readonly members: readonly Map<string, { readonly domain: number; readonly feature: number }>[];
  private readonly classes = new Map<number, JoinClass>();
  private readonly joins = new Map<string, BlockJoins>();
  private keptSubplans = 0;

  constructor(
    schema: Schema,
    readonly vocabulary: Vocabulary,
    parts: readonly SampleParts[],
  ) {
    this.samples = parts.map((each, table) => new TableSample(schema.tables[table], each));
    this.tableFeatures = 0;
    for (const table of vocabulary.tables) {
      this.samples[table].slot = this.tableFeatures;
      this.tableFeatures += TABLE_FEATURES + parts[table].fanouts.length;
    }
    for (const [slot, { table, column }] of vocabulary.columns.entries()) {
      const axis = this.samples[table].columns.get(column);
      if (axis) axis.slot = slot;
    }
    this.members = parts.map(() => new Map());
    this.joinFeatures = 0;
    for (const [domain, members] of vocabulary.domains.entries()) {
      for (const { table, column } of members)
        this.members[table].set(column, { domain, feature: this.joinFeatures++ });
    }
    const tables = schema.tables.map(({ rows }, table) => ({
      block: { tables: [{ table, filters: [] }], classes: [] },
      rows,
    }));
    for (const { block, rows } of [...tables, ...vocabulary.shapes])
      this.sizes.set(new BlockShapes(block).hash(), rows);
    this.largestSize = [...this.sizes.values()].reduce((most, size) => Math.max(most, size), 1);
  }

  /** With `bySample`, anything that can be tested on the sampled rows; else ranges that the network has features for. */
  judgesFilter(table: number, predicate: Predicate, bySample: boolean): boolean {
    const sample = this.samples[table];
    if (bySample) return columnsOf(predicate).every((name) => sample.columns.has(name));
    return conjunctsOf([predicate]).every((each) => (rangeOf(sample, each)?.axis.slot ?? -1) >= 0);
  }

  judgesJoin(tableA: number, columnA: string, tableB: number, columnB: string): boolean {
    const domain = this.members[tableA].get(columnA)?.domain;
    return domain !== undefined && domain === this.members[tableB].get(columnB)?.domain;
  }

  joinFeature(table: number, column: string): number {
    return this.members[table].get(column)?.feature ?? -1;
  }

  classOf(features: readonly number[]): JoinClass {
    // A sum, so that order does not matter, of 48-bit hashes, so that it stays exact.
    let name = 0;
    for (const feature of features) name += (mix(feature + 1) >>> 0) * 2 ** 16 + (mix(~feature) >>> 16);
    let shared = this.classes.get(name);
    if (!shared) {
      shared = new JoinClass(features.toSorted((a, b) => a - b));
      this.classes.set(name, shared);
    }
    this.keptSubplans++;
    return shared;
  }

  joinsOf(block: Block): BlockJoins {
    const name = joinsName(block);
    let joins = this.joins.get(name);
    if (joins) return joins;
    if (++this.keptSubplans > MOST_KEPT_SUBPLANS) {
      this.joins.clear();
      this.classes.clear();
      this.keptSubplans = 0;
    }
    joins = new BlockJoins(withoutFilters(block), this);
    this.joins.set(name, joins);
    return joins;
  }
}

export function withoutFilters({ tables, classes }: Block): Block {
  return { tables: tables.map(({ table }) => ({ table, filters: [] })), classes };
}
