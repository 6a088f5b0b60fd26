/** Tests whether estimates come from a measure, by cutting test queries' ranges in two. */
import type { DataSource } from '../../models/estimator.js';
import type { Block } from '../../query/block.js';
import { matchRows } from '../../query/match.js';
import type { Predicate } from '../../query/query.js';
import type { TableData } from '../../query/table-data.js';
import { isQuantity } from '../../query/values.js';
import type { Random } from '../../support/random.js';
import { comparison } from '../../trainer/queries/column-draws.js';
import type { Violations } from './evaluation.js';

const MOST_CUTS = 300;
const SAMPLED_ROWS = 1000;
/** Estimates are rounded and at least one row, so smaller differences prove nothing. */
const [SLACK_SHARE, SLACK_ROWS] = [0.01, 2];

export interface SplitRange {
  readonly whole: Block;
  readonly halves: readonly [Block, Block];
}

function withFilter(block: Block, at: number, filter: Predicate): Block {
  const tables = block.tables.map((each, i) => (i === at ? { ...each, filters: [...each.filters, filter] } : each));
  return { tables, classes: block.classes };
}

/** Cuts at a value that the column's own filters let through. */
function cutOf(block: Block, at: number, name: string, sample: TableData, random: Random): SplitRange | undefined {
  const data = sample.columns.get(name);
  if (!data || !isQuantity(data.column)) return undefined;
  const own = block.tables[at].filters.filter((filter) => 'column' in filter && filter.column === name);
  const passes = matchRows(sample, own);
  const codes = [...new Set(data.codes.filter((_, row) => passes[row] === 1))].sort((a, b) => a - b);
  if (codes.length < 2) return undefined;
  const value = data.values[random.pick(codes.slice(0, -1)) - 1];
  const half = (op: '<=' | '>'): Block => withFilter(block, at, comparison(data.column, op, value));
  return { whole: block, halves: [half('<='), half('>')] };
}

export async function cutRanges(blocks: readonly Block[], data: DataSource, random: Random): Promise<SplitRange[]> {
  const samples = new Map<number, TableData>();
  const cuts: SplitRange[] = [];
  for (const block of random.shuffled(blocks)) {
    const ranges = block.tables.flatMap(({ table, filters }, at) =>
      filters.flatMap((filter) =>
        filter.kind === 'compare' && filter.op !== '=' ? [{ table, at, name: filter.column }] : [],
      ),
    );
    if (ranges.length === 0) continue;
    const { table, at, name } = random.pick(ranges);
    const sample = samples.get(table) ?? (await data.sample(table, SAMPLED_ROWS));
    samples.set(table, sample);
    const cut = cutOf(block, at, name, sample, random);
    if (cut && cuts.push(cut) === MOST_CUTS) break;
  }
  return cuts;
}

export async function countViolations(
  cuts: readonly SplitRange[],
  rowsOf: (block: Block) => number | Promise<number>,
): Promise<Violations> {
  let [additivity, monotonicity] = [0, 0];
  for (const { whole, halves } of cuts) {
    const [all, low, high] = [await rowsOf(whole), await rowsOf(halves[0]), await rowsOf(halves[1])];
    const slack = SLACK_SHARE * Math.abs(all) + SLACK_ROWS;
    if (Math.abs(low + high - all) > slack) additivity++;
    if (Math.max(low, high) > all + slack) monotonicity++;
  }
  return { checks: cuts.length, additivity, monotonicity };
}
