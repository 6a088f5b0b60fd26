/** The order in which a sub-plan's tables pass per-key sums to each other, so that no join is ever formed. */
import type { Block } from '../../query/block.js';
import type { Predicate, TableSet } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import { tablesOfClass } from '../../query/subplans.js';

/** The rows that a table and its inputs join to, summed for each value of `classes`. */
export interface Message {
  readonly table: number;
  /** The table and every table behind its inputs. */
  readonly set: TableSet;
  /** Indexes of the block's classes, all of which the table has a column in. */
  readonly classes: readonly number[];
  readonly inputs: readonly Message[];
}

/**
 * Folds each table into one that holds all the keys it still shares (the GYO reduction). An acyclic join leaves one
 * message without classes, which is its count. A cycle leaves several, which must still be joined.
 */
export function joinTree(block: Block, set: TableSet): Message[] {
  const holders = block.classes.map(tablesOfClass);
  const shared = (table: number, among: TableSet): number[] =>
    [...holders.keys()].filter((index) => holders[index] & (1 << table) && holders[index] & among & ~(1 << table));
  // Tables with few keys go first: they combine key by key, and the costly pass over rows is left for last.
  let open: Omit<Message, 'classes'>[] = tablesIn(set)
    .sort((a, b) => shared(a, set).length - shared(b, set).length || b - a)
    .map((table) => ({ table, set: 1 << table, inputs: [] }));
  let left = set;
  for (let at = 0; at < open.length; at++) {
    const ear = open[at];
    const classes = shared(ear.table, left);
    const parent = open.find((node) => node !== ear && classes.every((index) => holders[index] & (1 << node.table)));
    if (!parent || classes.length === 0) continue;
    const grown = { table: parent.table, set: parent.set | ear.set, inputs: [...parent.inputs, { ...ear, classes }] };
    open = open.filter((node) => node !== ear).map((node) => (node === parent ? grown : node));
    left &= ~(1 << ear.table);
    at = -1;
  }
  return open.map((node) => ({ ...node, classes: shared(node.table, left) }));
}

/** The table's column in each of the classes. */
export function keyColumns(block: Block, table: number, classes: readonly number[]): string[] {
  return classes.map((index) => block.classes[index].filter((member) => member.table === table)[0].column);
}

/** The table's filters, and the equalities between its own columns that the classes imply. */
export function filtersOf(block: Block, table: number): Predicate[] {
  const implied = block.classes.flatMap((members) => {
    const [first, ...rest] = members.filter((member) => member.table === table);
    return rest.map((other): Predicate => ({ kind: 'columns', left: first.column, op: '=', right: other.column }));
  });
  return [...block.tables[table].filters, ...implied];
}

/** The messages in an order in which each shares as many classes as it can with those before it. */
export function inJoinOrder(messages: readonly Message[]): Message[] {
  const ordered: Message[] = [];
  const rest = [...messages];
  const bound = new Set<number>();
  const overlap = (message: Message): number => message.classes.filter((index) => bound.has(index)).length;
  while (rest.length > 0) {
    const [next] = rest.sort((a, b) => overlap(b) - overlap(a)).splice(0, 1);
    for (const index of next.classes) bound.add(index);
    ordered.push(next);
  }
  return ordered;
}
