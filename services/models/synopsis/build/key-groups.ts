/** From pairs of joined keys to groups of keys that share their values. */

import type { Key, Schema } from '../../../query/schema.js';
import { keyId } from '../../../query/schema.js';
import { DisjointSets } from '../../../support/disjoint-sets.js';

const MOST_CORRELATIONS = 32;
const MOST_CORRELATED_KEYS = 8;

export interface KeyGroups {
  /** Each joined column with those that it equals, and likewise each composite key. */
  readonly domains: Key[][];
  /** Composite keys that no known join names, but that two joins between the same tables would form. */
  readonly correlations: Key[][];
}

class Grouper {
  private readonly columns = new DisjointSets();
  readonly singles: Key[];

  constructor(schema: Schema) {
    const singles = new Map<string, Key>();
    for (const { left, right } of schema.joins) {
      for (const position of left.columns.keys()) {
        const [a, b] = [left, right].map(({ table, columns }) => ({ table, columns: [columns[position]] }));
        singles.set(keyId(a), a).set(keyId(b), b);
        this.columns.join(keyId(a), keyId(b));
      }
    }
    this.singles = [...singles.values()];
  }

  /** Names the set of columns that this one equals. */
  familyOf(table: number, column: string): string {
    return this.columns.find(keyId({ table, columns: [column] }));
  }

  /** Puts keys of the same families together, their columns in one order. */
  group(keys: readonly Key[]): Map<string, Key[]> {
    const groups = new Map<string, Key[]>();
    for (const { table, columns } of keys) {
      const family = (column: string): string => this.familyOf(table, column);
      const key = { table, columns: columns.toSorted((a, b) => family(a).localeCompare(family(b), 'en')) };
      const signature = key.columns.map(family).join('\n');
      const members = groups.get(signature) ?? [];
      if (!members.some((member) => keyId(member) === keyId(key))) groups.set(signature, [...members, key]);
    }
    return groups;
  }

  /** The table's columns in the family of another table's column. */
  counterparts(table: number, otherTable: number, otherColumn: string): string[] {
    const family = this.familyOf(otherTable, otherColumn);
    return this.singles
      .filter((single) => single.table === table && this.familyOf(table, single.columns[0]) === family)
      .map((single) => single.columns[0]);
  }
}

export function groupKeys(schema: Schema): KeyGroups {
  const grouper = new Grouper(schema);
  const named = schema.joins.flatMap(({ left, right }) => (left.columns.length > 1 ? [left, right] : []));
  // Any table with one column for each part of a composite key can join on it too.
  const implied = [...grouper.group(named).values()].flatMap(([key]) =>
    [...schema.tables.keys()].flatMap((table) => {
      const choices = key.columns.map((column) => grouper.counterparts(table, key.table, column));
      const columns = choices.flat();
      const fits = choices.every((choice) => choice.length === 1) && new Set(columns).size === columns.length;
      return fits ? [{ table, columns }] : [];
    }),
  );
  const domains = grouper.group([...grouper.singles, ...named, ...implied]);

  // A comment and its post may also share their author, far more often than chance would have it.
  const doubled = schema.joins.flatMap(({ left, right }) =>
    grouper.singles
      .filter(
        ({ table, columns }) => table === left.table && table !== right.table && !left.columns.includes(columns[0]),
      )
      .flatMap(({ columns: [extra] }) =>
        grouper
          .counterparts(right.table, left.table, extra)
          .filter((partner) => !right.columns.includes(partner))
          .flatMap((partner) => [
            { table: left.table, columns: [...left.columns, extra] },
            { table: right.table, columns: [...right.columns, partner] },
          ]),
      ),
  );
  const correlations = [...grouper.group(doubled)]
    .filter(([signature]) => !domains.has(signature))
    .map(([, members]) => members.slice(0, MOST_CORRELATED_KEYS));
  return { domains: [...domains.values()], correlations: correlations.slice(0, MOST_CORRELATIONS) };
}
