/** The rules that say whether a query is like the training queries or shifted away from them. */
import type { Block } from '../../query/block.js';
import { subBlock } from '../../query/block.js';
import { subplansOfBlock } from '../../query/subplans.js';
import { isQuantity } from '../../query/values.js';
import { RowcastError } from '../../support/errors.js';
import type { Random } from '../../support/random.js';
import { blockName, shapeOf } from '../../trainer/queries/block-name.js';
import { comparison } from '../../trainer/queries/column-draws.js';
import type { Interval, ShiftAxis } from './axis.js';
import { isOnAxis, rangeOn } from './axis.js';

export type Side = 'inside' | 'outside';

export interface Shift {
  /** Undefined for a query that belongs to neither side. */
  sideOf(block: Block): Side | undefined;
  /** The block changed to lie on that side, if the shift can do that. */
  moveTo(block: Block, side: Side, random: Random): Block;
}

/** The authors' bounds: centres outside them train and those between test; widths above train and those below test. */
export const DEFAULT_BOUNDS: Readonly<Record<'centre' | 'granularity', Interval>> = {
  centre: [0.25, 0.75],
  granularity: [0.2, 0.9],
};

const TRIES_FOR_A_RANGE = 500;
const [FEWEST_UNSEEN, MOST_UNSEEN] = [0.2, 0.4];

function sideOfRange(
  kind: keyof typeof DEFAULT_BOUNDS,
  [first, second]: Interval,
  [low, high]: Interval,
): Side | undefined {
  if (kind === 'granularity') return high - low > second ? 'inside' : high - low < first ? 'outside' : undefined;
  if (high - low === 1) return undefined;
  return (low + high) / 2 < first || (low + high) / 2 > second ? 'inside' : 'outside';
}

/** A shift that moves a block by drawing its filters on the column again, until it lies on the wanted side. */
function byNewRanges(axis: ShiftAxis, sideOf: Shift['sideOf'], drawsPoints = !isQuantity(axis.column)): Shift {
  const withAnyRange = (block: Block, random: Random): Block => {
    const [low, high] = [random.next(), random.next()].sort((a, b) => a - b).map((share) => axis.valueAt(share));
    const [from, to] = [comparison(axis.column, '>=', low), comparison(axis.column, '<=', high)];
    const forms = [[from, to], [from, to], [from], [to], ...(drawsPoints ? [[comparison(axis.column, '=', low)]] : [])];
    const drawn = random.next() < 0.02 ? [] : random.pick(forms);
    const first = block.tables.findIndex(({ table }) => table === axis.table);
    const tables = block.tables.map(({ table, filters }, at) => ({
      table,
      filters:
        table === axis.table
          ? [...filters.filter((each) => !isOnAxis(axis, each)), ...(at === first ? drawn : [])]
          : filters,
    }));
    return { tables, classes: block.classes };
  };
  return {
    sideOf,
    moveTo(block, side, random) {
      let moved = withAnyRange(block, random);
      for (let tries = 1; tries < TRIES_FOR_A_RANGE && sideOf(moved) !== side; tries++)
        moved = withAnyRange(block, random);
      return moved;
    },
  };
}

export function rangeShift(
  kind: keyof typeof DEFAULT_BOUNDS,
  axis: ShiftAxis,
  bounds: Interval,
  reverse: boolean,
): Shift {
  const sideOf = (block: Block): Side | undefined => {
    const range = rangeOn(axis, block);
    const side = range && sideOfRange(kind, bounds, range);
    return side && reverse ? (side === 'inside' ? 'outside' : 'inside') : side;
  };
  return byNewRanges(axis, sideOf);
}

/** The authors' granularity shift on joins: training queries filter the column, and shifted ones do not. */
export function presenceShift(axis: ShiftAxis, reverse: boolean): Shift {
  const isFiltered = (block: Block): boolean =>
    block.tables.some(({ table, filters }) => table === axis.table && filters.some((each) => isOnAxis(axis, each)));
  return byNewRanges(axis, (block) => (isFiltered(block) !== reverse ? 'inside' : 'outside'));
}

/** The paper's point queries: training queries have a range on the column, and shifted ones test it for one value. */
export function pointShift(axis: ShiftAxis, reverse: boolean): Shift {
  const sideOf: Shift['sideOf'] = (block) => {
    const own = block.tables.flatMap(({ table, filters }) =>
      table === axis.table ? filters.filter((each) => isOnAxis(axis, each)) : [],
    );
    if (own.length === 0 || !rangeOn(axis, block)) return undefined;
    return own.some((each) => each.kind === 'compare' && each.op === '=') === reverse ? 'inside' : 'outside';
  };
  return byNewRanges(axis, sideOf, true);
}

/** Holds some of the blocks' join shapes out. Training labels every sub-plan, so a query that contains one is out too. */
export function shapeShift(blocks: readonly Block[], random: Random): Shift {
  const partsOfShape = new Map<string, Set<string>>();
  const partsOf = (block: Block): Set<string> => {
    const shape = shapeOf(block);
    const name = blockName(shape);
    const parts =
      partsOfShape.get(name) ?? new Set(subplansOfBlock(shape).sets.map((set) => blockName(subBlock(shape, set))));
    partsOfShape.set(name, parts);
    return parts;
  };
  const contents = blocks.map(partsOf);
  const joins = new Set(blocks.filter((block) => block.classes.length > 0).map((block) => blockName(shapeOf(block))));
  const unseen: string[] = [];
  const shareWith = (shapes: readonly string[]): number =>
    contents.filter((parts) => shapes.some((shape) => parts.has(shape))).length / blocks.length;
  const order = random.shuffled([...joins]);
  for (const shape of order) {
    if (shareWith(unseen) >= FEWEST_UNSEEN) break;
    if (shareWith([...unseen, shape]) <= MOST_UNSEEN) unseen.push(shape);
  }
  if (unseen.length === 0) unseen.push(...order.filter((shape) => shareWith([shape]) < 1).slice(0, 1));
  if (unseen.length === 0) {
    throw new RowcastError(
      'No join shape can be held out, since the queries have fewer than two shapes. Give a workload with more joins.',
    );
  }
  return {
    sideOf: (block) => (unseen.some((shape) => partsOf(block).has(shape)) ? 'outside' : 'inside'),
    moveTo: (block) => block,
  };
}
