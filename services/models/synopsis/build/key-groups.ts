/** From pairs of joined keys to groups of keys that share their values. */

import type { Key, KnownJoin, Schema } from '../../../query/schema.js';
import { keyId } from '../../../query/schema.js';
import { DisjointSets } from '../../../support/disjoint-sets.js';

class Grouper {
  private readonly columns = new DisjointSets();
  private readonly singlesByTable = new Map<number, Key[]>();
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
    for (const key of this.singles)
      this.singlesByTable.set(key.table, [...(this.singlesByTable.get(key.table) ?? []), key]);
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
    return (this.singlesByTable.get(table) ?? [])
      .filter((single) => this.familyOf(table, single.columns[0]) === family)
      .map((single) => single.columns[0]);
  }
}

/** The part of a join that a unique key covers already decides which rows meet, so only that part needs buckets. */
function decidingPart(schema: Schema, { left, right }: KnownJoin): Key[] {
  const parts = [left, right].flatMap(({ table, columns }) =>
    schema.tables[table].uniqueKeys
      .filter((unique) => unique.every((name) => columns.includes(name)))
      .map((unique) => unique.map((name) => columns.indexOf(name))),
  );
  const [positions = [...left.columns.keys()]] = parts.sort((a, b) => a.length - b.length);
  return [left, right].map(({ table, columns }) => ({ table, columns: positions.map((i) => columns[i]) }));
}

/** Each joined column with those that it equals, and likewise each composite key. */
export function groupKeys(schema: Schema): Key[][] {
  const grouper = new Grouper(schema);
  const named = schema.joins.flatMap((join) => decidingPart(schema, join)).filter((key) => key.columns.length > 1);
  // Any table with one column for each part of a composite key can join on it too.
  const implied = [...grouper.group(named).values()].flatMap(([key]) =>
    [...schema.tables.keys()].flatMap((table) => {
      const choices = key.columns.map((column) => grouper.counterparts(table, key.table, column));
      const columns = choices.flat();
      const fits = choices.every((choice) => choice.length === 1) && new Set(columns).size === columns.length;
      return fits ? [{ table, columns }] : [];
    }),
  );
  return [...grouper.group([...grouper.singles, ...named, ...implied]).values()];
}

/** Whether no two rows of the table share a value of the key. */
export function isUniqueKey(schema: Schema, { table, columns }: Key): boolean {
  return schema.tables[table].uniqueKeys.some((unique) => unique.every((name) => columns.includes(name)));
}
