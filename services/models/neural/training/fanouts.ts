/** Samples of a table as its joins see it: each row is drawn in proportion to its number of partners. */

import type { Column, Key } from '../../../query/schema.js';
import { findColumn } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { parseValue } from '../../../query/values.js';
import type { Random } from '../../../support/random.js';
import type { TrainingContext } from '../../estimator.js';
import { linkBetween } from '../features/joins.js';
import type { Link } from '../features/sample.js';
import type { UsedShape } from './vocabulary.js';

const MOST_LINKS = 16;

export interface Fanout {
  readonly links: readonly Link[];
  readonly rows: readonly number[];
}

/** The table's most used links. */
function linksOf(table: number, pairs: readonly UsedShape[]): Link[] {
  const links = new Map<string, Link>();
  for (const { block } of pairs) {
    for (const own of [0, 1]) {
      const link = block.tables[own].table === table ? linkBetween(block, own, 1 - own) : undefined;
      if (link) links.set(JSON.stringify(link), link);
    }
  }
  return [...links.values()].slice(0, MOST_LINKS);
}

/** Numbers the key values of a sample from 0. */
class KeyIndex {
  readonly idOfRow: Int32Array;
  readonly size: number;
  private readonly codesOf: readonly Map<Value, number>[];
  /** For keys of several columns. A single column's ids are its codes. */
  private readonly ids = new Map<string, number>();

  constructor(columns: readonly ColumnData[]) {
    this.codesOf = columns.map(({ values }) => {
      const codes = new Map<Value, number>();
      for (let i = 0; i < values.length; i++) codes.set(values[i], i + 1);
      return codes;
    });
    this.idOfRow = new Int32Array(columns[0].codes);
    for (let row = 0; columns.length > 1 && row < this.idOfRow.length; row++) {
      const name = columns.map(({ codes }) => codes[row]).join();
      if (!this.ids.has(name)) this.ids.set(name, this.ids.size);
      this.idOfRow[row] = this.ids.get(name) as number;
    }
    this.size = columns.length > 1 ? this.ids.size : columns[0].values.length + 1;
  }

  idOf(values: readonly Value[]): number | undefined {
    if (values.length === 1) return this.codesOf[0].get(values[0]);
    return this.ids.get(values.map((value, i) => this.codesOf[i].get(value)).join());
  }
}

interface PartnerCounts {
  readonly link: Link;
  /** The link's own columns, as a name. */
  readonly key: string;
  readonly index: KeyIndex;
  /** The number of partners of each id. */
  readonly partners: Float64Array;
}

function partnerCountsOf(sample: TableData, links: readonly Link[]): PartnerCounts[] {
  const indexes = new Map<string, KeyIndex>();
  return links.flatMap((link) => {
    const columns = link.columns.flatMap(([name]) => sample.columns.get(name) ?? []);
    if (columns.length < link.columns.length) return [];
    const key = JSON.stringify(link.columns.map(([name]) => name));
    const index = indexes.get(key) ?? new KeyIndex(columns);
    indexes.set(key, index);
    return [{ link, key, index, partners: new Float64Array(index.size) }];
  });
}

/** Each partner key streams past once, so memory is bounded by the samples. */
async function countPartners({ schema, data }: TrainingContext, counts: readonly PartnerCounts[]): Promise<void> {
  const byPartner = new Map<string, { key: Key; waiting: PartnerCounts[] }>();
  for (const each of counts) {
    const key = { table: each.link.partner, columns: each.link.columns.map(([, name]) => name) };
    const group = byPartner.get(JSON.stringify(key)) ?? { key, waiting: [] };
    byPartner.set(JSON.stringify(key), group);
    group.waiting.push(each);
  }
  for (const { key, waiting } of byPartner.values()) {
    const columns = key.columns.map((name) => findColumn(schema.tables[key.table], name) as Column);
    await data.degrees(key, (cells, rows) => {
      const values = cells.map((text, i) => parseValue(columns[i], text) as Value);
      for (const { index, partners } of waiting) {
        const id = index.idOf(values);
        if (id !== undefined) partners[id] += rows;
      }
    });
  }
}

/** Systematic sampling: each row is drawn as many times as its weight calls for, to within one. */
function drawByWeight(weights: Float64Array, order: readonly number[], count: number, random: Random): number[] {
  const stride = weights.reduce((sum, weight) => sum + weight, 0) / count;
  const rows: number[] = [];
  let due = stride * random.next();
  for (const row of stride > 0 ? order : []) {
    for (due -= weights[row]; due < 0 && rows.length < count; due += stride) rows.push(row);
  }
  return rows;
}

/** One fan-out for each link, and one for all the links of a key together, which is what large joins see. */
function fanoutsOf(counts: readonly PartnerCounts[], rows: number, count: number, random: Random): Fanout[] {
  const weighted: { links: Link[]; weights: Float64Array }[] = [];
  const byKey = new Map<string, (typeof weighted)[number]>();
  for (const { link, key, index, partners } of counts) {
    const weights = new Float64Array(rows);
    for (let row = 0; row < rows; row++) weights[row] = partners[index.idOfRow[row]];
    // Where every row has as many partners, the uniform sample says the same and is larger.
    if (weights.every((weight) => weight === weights[0])) continue;
    weighted.push({ links: [link], weights });
    const together = byKey.get(key) ?? { links: [], weights: new Float64Array(rows).fill(1) };
    byKey.set(key, together);
    together.links.push(link);
    for (let row = 0; row < rows; row++) together.weights[row] *= Math.sqrt(weights[row] + 0.25);
  }
  const order = weighted.length > 0 ? random.shuffled([...new Array(rows).keys()]) : [];
  return [...weighted, ...[...byKey.values()].filter(({ links }) => links.length > 1)]
    .map(({ links, weights }) => ({ links, rows: drawByWeight(weights, order, count, random) }))
    .filter((fanout) => fanout.rows.length > 0);
}

/** For each table, its fan-outs of `count` rows. */
export async function drawFanouts(
  context: TrainingContext,
  samples: readonly TableData[],
  shapes: readonly UsedShape[],
  count: number,
  random: Random,
): Promise<Fanout[][]> {
  const pairs = shapes.filter(({ block }) => count > 0 && block.tables.length === 2);
  const counts = samples.map((sample, table) => partnerCountsOf(sample, linksOf(table, pairs)));
  await countPartners(context, counts.flat());
  return samples.map((sample, table) => fanoutsOf(counts[table], sample.rows, count, random));
}
