import type { ColumnRef, Predicate, TableSet } from './query.js';
import { tablesIn } from './query.js';

/** A query reduced to what estimators see: tables of the schema, their filters, and inner equi-joins. */
export interface Block {
  readonly tables: readonly BlockTable[];
  /** Each class is a set of columns that the joins make equal. */
  readonly classes: readonly (readonly ColumnRef[])[];
}

export interface BlockTable {
  /** An index into the schema's tables. */
  readonly table: number;
  readonly filters: readonly Predicate[];
  /** Breaks ties between the sides of a self-join, so that their order does not matter. */
  readonly alias?: string;
}

/** A block with its exact row count. */
export interface Example {
  readonly block: Block;
  readonly rows: number;
}

/** The sub-plan over `set` as a block of its own. Equalities implied through an absent table stay. */
export function subBlock(block: Block, set: TableSet): Block {
  const kept = tablesIn(set);
  const classes = block.classes
    .map((members) =>
      members
        .filter((member) => set & (1 << member.table))
        .map((member) => ({ table: kept.indexOf(member.table), column: member.column })),
    )
    .filter((members) => members.length > 1);
  return { tables: kept.map((index) => block.tables[index]), classes };
}

/** The transitive closure of some equalities. */
export function equivalenceClasses(pairs: readonly { left: ColumnRef; right: ColumnRef }[]): ColumnRef[][] {
  const classes: ColumnRef[][] = [];
  const classOf = ({ table, column }: ColumnRef): number =>
    classes.findIndex((members) => members.some((member) => member.table === table && member.column === column));
  for (const { left, right } of pairs) {
    const [a, b] = [classOf(left), classOf(right)];
    if (a < 0 && b < 0) classes.push([left, right]);
    else if (a < 0) classes[b].push(left);
    else if (b < 0) classes[a].push(right);
    else if (a !== b) {
      classes[a].push(...classes[b]);
      classes.splice(b, 1);
    }
  }
  return classes;
}
