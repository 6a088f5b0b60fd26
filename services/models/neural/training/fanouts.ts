/** Samples of a table as its joins see it: each row is drawn in proportion to its number of partners. */
import type { Random } from '../../../query/random.js';
import type { Column, Schema } from '../../../query/schema.js';
import { findColumn } from '../../../query/schema.js';
import type { ColumnData, TableData } from '../../../query/table-data.js';
import { parseValue } from '../../../query/values.js';
import type { DataSource } from '../../estimator.js';
import { linkBetween, linkName } from '../features/joins.js';
import type { Link } from '../features/sample.js';
import type { UsedShape } from './vocabulary.js';

const MOST_LINKS = 16;

export interface Fanout {
  readonly links: readonly Link[];
  readonly rows: readonly number[];
}

/** The table's most used links. */
function linksOf(table: number, shapes: readonly UsedShape[]): Link[] {
  const links = new Map<string, Link>();
  for (const { block } of shapes.filter(({ block }) => block.tables.length === 2)) {
    for (const own of [0, 1]) {
      const link = block.tables[own].table === table ? linkBetween(block, own, 1 - own) : undefined;
      if (link) links.set(linkName(link), link);
    }
  }
  return [...links.values()].slice(0, MOST_LINKS);
}

/** The partner's keys stream past, so memory is bounded by the sample. */
async function partnersOf(schema: Schema, data: DataSource, sample: TableData, link: Link): Promise<Float64Array> {
  const own = link.columns.map(([name]) => sample.columns.get(name) as ColumnData);
  const theirs = link.columns.map(([, name]) => findColumn(schema.tables[link.partner], name) as Column);
  const codesOf = own.map(({ values }) => new Map(values.map((value, i) => [value, i + 1])));
  const keyOf = (codes: readonly number[]): number | string => (codes.length === 1 ? codes[0] : codes.join());
  const keys = Array.from({ length: sample.rows }, (_, row) => keyOf(own.map(({ codes }) => codes[row])));
  const degrees = new Map(keys.map((key) => [key, 0]));
  await data.degrees({ table: link.partner, columns: theirs.map(({ name }) => name) }, (cells, rows) => {
    const key = keyOf(cells.map((text, i) => codesOf[i].get(parseValue(theirs[i], text) ?? Number.NaN) ?? -1));
    const known = degrees.get(key);
    if (known !== undefined) degrees.set(key, known + rows);
  });
  return Float64Array.from(keys, (key) => degrees.get(key) ?? 0);
}

/** Systematic sampling, which gives a heavy row just its due number of copies. */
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
export async function drawFanouts(
  { schema, data }: { readonly schema: Schema; readonly data: DataSource },
  table: number,
  sample: TableData,
  shapes: readonly UsedShape[],
  count: number,
  random: Random,
): Promise<Fanout[]> {
  const weighted: { links: Link[]; weights: Float64Array }[] = [];
  const byKey = new Map<string, (typeof weighted)[number]>();
  for (const link of linksOf(table, shapes)) {
    if (!link.columns.every(([name]) => sample.columns.has(name))) continue;
    const weights = await partnersOf(schema, data, sample, link);
    // Where every row has as many partners, the uniform sample says the same and is larger.
    if (weights.every((weight) => weight === weights[0])) continue;
    weighted.push({ links: [link], weights });
    const key = JSON.stringify(link.columns.map(([name]) => name));
    const earlier = byKey.get(key);
    byKey.set(key, {
      links: [...(earlier?.links ?? []), link],
      weights: weights.map((weight, row) => Math.sqrt(weight + 0.25) * (earlier?.weights[row] ?? 1)),
    });
  }
  const order = random.shuffled(Array.from({ length: sample.rows }, (_, row) => row));
  return [...weighted, ...[...byKey.values()].filter(({ links }) => links.length > 1)]
    .map(({ links, weights }) => ({ links, rows: drawByWeight(weights, order, count, random) }))
    .filter(({ rows }) => rows.length > 0);
}
