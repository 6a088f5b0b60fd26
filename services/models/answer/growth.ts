/** How much a join has grown, given how much its tables have. */
import type { ColumnRef, TableSet } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import type { FittedTable } from './fit.js';

interface Link {
  readonly a: number;
  readonly b: number;
  /** The growth in the number of key values, over which both sides' new rows spread. */
  readonly keyGrowth: number;
  readonly hasUniqueSide: boolean;
}

type Classes = readonly (readonly ColumnRef[])[];

/** Whether the columns on which `table` joins `others` hold one of its unique keys. */
export function isUniqueToward(fitted: FittedTable, classes: Classes, table: number, others: TableSet): boolean {
  const joined = classes
    .filter((members) => members.some((member) => others & (1 << member.table)))
    .flatMap((members) => members.filter((member) => member.table === table).map((member) => member.column));
  return fitted.table.uniqueKeys.some((key) => key.every((column) => joined.includes(column)));
}

function linksOf(tables: readonly FittedTable[], classes: Classes): Link[] {
  const links: Link[] = [];
  for (const members of classes) {
    for (const { table: a } of members) {
      for (const { table: b } of members.filter((member) => member.table > a)) {
        const unique = [a, b].filter((side) => isUniqueToward(tables[side], classes, side, 1 << (a + b - side)));
        const growths = (unique.length > 0 ? unique : [a, b]).map((side) => tables[side].growth);
        const keyGrowth = unique.length > 0 ? Math.max(...growths) : Math.min(...growths);
        links.push({ a, b, keyGrowth, hasUniqueSide: unique.length > 0 });
      }
    }
  }
  return links.sort((x, y) => Number(y.hasUniqueSide) - Number(x.hasUniqueSide) || x.keyGrowth - y.keyGrowth);
}

/** A foreign key join grows with its referencing side only, so each link of a spanning tree divides once. */
export function growthOfJoins(tables: readonly FittedTable[], classes: Classes): (set: TableSet) => number {
  if (tables.every((table) => table.growth === 1)) return () => 1;
  const links = linksOf(tables, classes);
  return (set) => {
    let growth = tablesIn(set).reduce((product, table) => product * tables[table].growth, 1);
    const reach = tables.map((_, table) => 1 << table);
    for (const { a, b, keyGrowth } of links) {
      if (!(set & (1 << a)) || !(set & (1 << b)) || reach[a] === reach[b]) continue;
      const merged = reach[a] | reach[b];
      for (const table of tablesIn(merged)) reach[table] = merged;
      growth /= keyGrowth;
    }
    return growth;
  };
}
