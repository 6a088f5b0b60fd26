import type { Block } from '../../query/block.js';
import type { TableSet } from '../../query/query.js';
import { allTables, tablesIn } from '../../query/query.js';

/** Names a block's sub-plans, so that two which differ only in the order of tables or clauses get one name. */
export function subplanNamer(block: Block): (set: TableSet) => string {
  const names = block.tables.map(
    ({ table, filters }) => `${table}${filters.map((each) => JSON.stringify(each)).sort()}`,
  );
  return (set) => {
    const classes = block.classes
      .map((members) => members.filter(({ table }) => set & (1 << table)))
      .filter((members) => members.length > 1);
    const keysOf = (at: number): string[] =>
      classes.flat().flatMap(({ table, column }) => (table === at ? [column] : []));
    const tables = tablesIn(set)
      .map((at) => ({ at, name: `${names[at]}:${keysOf(at).sort()}` }))
      .sort((a, b) => Number(a.name > b.name) - Number(a.name < b.name));
    const joins = classes.map((members) =>
      members.map(({ table, column }) => `${tables.findIndex(({ at }) => at === table)}.${column}`).sort(),
    );
    return `${tables.map(({ name }) => name).join('\n')}\n${joins.sort().join(' ')}`;
  };
}

export function blockName(block: Block): string {
  return subplanNamer(block)(allTables(block));
}

/** The block without its filters. */
export function shapeOf(block: Block): Block {
  return { tables: block.tables.map(({ table }) => ({ table, filters: [] })), classes: block.classes };
}
