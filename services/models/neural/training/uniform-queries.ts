/** Random queries as the paper's authors draw them: the join, its filtered columns and their constants are uniform. */
import type { Block } from '../../../query/block.js';
import { subBlock } from '../../../query/block.js';
import type { Comparison, Predicate } from '../../../query/query.js';
import { subplansOfBlock } from '../../../query/subplans.js';
import type { ColumnData } from '../../../query/table-data.js';
import type { Value } from '../../../query/values.js';
import { formatValue, isQuantity } from '../../../query/values.js';
import type { Random } from '../../../support/random.js';
import { joinsName } from '../features/joins.js';
import { conjunctsOf } from '../features/ranges.js';
import { BlockShapes } from '../features/shapes.js';
import { withoutFilters } from '../features/space.js';

/** A column that spans at least this much gets whole numbers as constants. */
const WHOLE_NUMBER_SPAN = 50;

type Domain = Pick<ColumnData, 'column' | 'values'>;
type FilterDrawer = (random: Random) => Predicate;

/** The templates' join shapes and those of their sub-plans, grouped by their number of tables. */
function shapesBySize(templates: readonly Block[]): Block[][] {
  const shapes = new Map<number, Block>();
  for (const template of new Map(templates.map((block) => [joinsName(block), block])).values()) {
    const hashes = new BlockShapes(template);
    for (const set of subplansOfBlock(template).sets)
      shapes.set(hashes.hash(set), withoutFilters(subBlock(template, set)));
  }
  const all = [...shapes.values()];
  return [...new Set(all.map(({ tables }) => tables.length))].map((size) =>
    all.filter(({ tables }) => tables.length === size),
  );
}

/** A category is tested for equality. A quantity gets a bound, or equality too if a template tests it so. */
function filterDrawer({ column, values }: Domain, allowsEquality: boolean): FilterDrawer {
  const compare = (op: Comparison, value: Value): Predicate => ({
    kind: 'compare',
    column: column.name,
    op,
    value: formatValue(column, value),
  });
  if (!isQuantity(column)) return (random) => compare('=', random.pick(values));
  const operators: Comparison[] = allowsEquality ? ['<=', '>=', '='] : ['<=', '>='];
  const finite = values.map(Number).filter(Number.isFinite);
  const [least, most] = [finite[0], finite[finite.length - 1]];
  const isFractional = column.type === 'float' || column.type === 'numeric';
  const drawValue = (random: Random): Value => {
    if (finite.length < 2 || !(isFractional || column.type === 'integer')) return random.pick(values);
    if (isFractional && most - least < WHOLE_NUMBER_SPAN)
      return Number((least + random.next() * (most - least)).toPrecision(7));
    return Math.ceil(least) + random.below(Math.floor(most) - Math.ceil(least) + 1);
  };
  return (random) => compare(random.pick(operators), drawValue(random));
}

/**
 * Draws joins that occur in the templates, with comparisons on the columns that the templates compare: at least one,
 * and at most as many as a template has, or `mostFilters`. `domainOf` gives a column's sorted values.
 */
export function uniformQueries(
  templates: readonly Block[],
  domainOf: (table: number, column: string) => Domain | undefined,
  mostFilters = Infinity,
): (random: Random) => Block {
  const hasEquality = new Map<number, Map<string, boolean>>();
  let most = 1;
  for (const { tables } of templates) {
    let count = 0;
    for (const { table, filters } of tables) {
      const columns = hasEquality.get(table) ?? new Map<string, boolean>();
      hasEquality.set(table, columns);
      for (const filter of conjunctsOf(filters)) {
        if (filter.kind !== 'compare') continue;
        columns.set(filter.column, columns.get(filter.column) || filter.op === '=');
        count++;
      }
    }
    most = Math.max(most, Math.min(mostFilters, count));
  }
  const drawers = new Map<number, FilterDrawer[]>();
  for (const [table, columns] of hasEquality) {
    const own = [...columns].flatMap(([name, allowsEquality]) => {
      const domain = domainOf(table, name);
      return domain && domain.values.length > 0 ? [filterDrawer(domain, allowsEquality)] : [];
    });
    drawers.set(table, own);
  }
  const shapes = shapesBySize(templates);

  return (random) => {
    const shape = random.pick(random.pick(shapes));
    const choices = shape.tables.flatMap(({ table }, at) => (drawers.get(table) ?? []).map((draw) => ({ at, draw })));
    const tables = shape.tables.map(({ table }) => ({ table, filters: [] as Predicate[] }));
    const count = 1 + random.below(Math.min(most, choices.length));
    for (const { at, draw } of random.shuffled(choices).slice(0, count)) tables[at].filters.push(draw(random));
    return { tables, classes: shape.classes };
  };
}
