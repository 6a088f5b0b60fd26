/** Joins that nothing declares, from names, indexes and overlapping values. A wrong guess costs space, not accuracy. */
import type pg from 'pg';
import type { Column, Key, KnownJoin, Schema } from '../../query/schema.js';
import { findColumn, keyId } from '../../query/schema.js';
import { areComparable } from '../../query/values.js';
import { readIndexes } from '../database/keys.js';
import { isGenericName, looksLikeKey, nameEvidence, namesOwnRows } from './names.js';
import { Overlap } from './overlap.js';

/** The share of a column's values that must occur in the key, by how good the other evidence is. */
const OVERLAP = { sameName: 0.05, similarName: 0.5, valuesAlone: 0.95 };
/** Fewer distinct values than this are a category, which overlaps with anything. */
const FEWEST_KEY_VALUES = 30;
/** A column with this share of distinct values may be a key, allowing for the error of ANALYZE. */
const NEARLY_DISTINCT = 0.9;

interface IndexedKey extends Key {
  readonly isUnique: boolean;
}

/** Keys that no index declares: a partitioned table's id, or any in a database without constraints. */
function likelyKeys({ tables }: Schema): Key[] {
  const found = tables.flatMap(({ name: tableName, rows, columns }, table) =>
    columns.flatMap(({ name, distinct }) => {
      const isOwn = namesOwnRows(name, tableName);
      const isDistinct = distinct === undefined ? isOwn : distinct >= NEARLY_DISTINCT * rows;
      return looksLikeKey(name) && isDistinct ? [{ key: { table, columns: [name] }, isOwn }] : [];
    }),
  );
  return found.sort((a, b) => Number(b.isOwn) - Number(a.isOwn)).map(({ key }) => key);
}

class Inference {
  readonly joins: KnownJoin[] = [];
  private readonly overlap: Overlap;
  private readonly undeclared: readonly Key[];

  /** `indexed` holds every leading part of every index. */
  constructor(
    client: pg.Client,
    private readonly schema: Schema,
    private readonly indexed: readonly IndexedKey[],
  ) {
    this.overlap = new Overlap(client, schema);
    const declared = new Set(indexed.filter((index) => index.isUnique).map(keyId));
    this.undeclared = likelyKeys(schema).filter((key) => !declared.has(keyId(key)));
  }

  private columnsOf(key: Key): (Column | undefined)[] {
    return key.columns.map((name) => findColumn(this.schema.tables[key.table], name));
  }

  private canJoin(key: Key, target: Key): boolean {
    const others = this.columnsOf(target);
    const fits = this.columnsOf(key).every((column, i) => column && others[i] && areComparable(column, others[i]));
    return fits && keyId(key) !== keyId(target);
  }

  private async join(key: Key, { table, columns }: Key, least: number): Promise<boolean> {
    const overlaps = (await this.overlap.share(key, { table, columns })) >= least;
    if (overlaps) this.joins.push({ left: key, right: { table, columns }, source: 'inferred' });
    return overlaps;
  }

  /** Joins every table that has an index's columns, under the same names, to that index. */
  async bySharedNames(): Promise<void> {
    const seen = new Set<string>();
    const rowsOf = (key: Key): number => this.schema.tables[key.table].rows;
    const anchors = this.indexed.toSorted((a, b) => Number(b.isUnique) - Number(a.isUnique) || rowsOf(b) - rowsOf(a));
    for (const anchor of anchors) {
      const names = anchor.columns.toSorted().join('\0');
      if (seen.has(names) || anchor.columns.some(isGenericName)) continue;
      seen.add(names);
      if (!anchor.isUnique && !anchor.columns.some(looksLikeKey)) continue;
      for (const table of this.schema.tables.keys()) {
        const key = { table, columns: anchor.columns };
        if (this.canJoin(key, anchor)) await this.join(key, anchor, OVERLAP.sameName);
      }
    }
  }

  /** Finds the key that one column refers to. Only a name leads to an undeclared one, which may take a scan to probe. */
  async reference(key: Key): Promise<void> {
    const [name] = key.columns;
    const targets = this.indexed.filter(
      (target) => target.isUnique && target.columns.length === 1 && this.canJoin(key, target),
    );
    const evidence = ({ table, columns }: Key): number =>
      nameEvidence(name, this.schema.tables[table].name, columns[0], table === key.table);
    const byEvidence = (keys: readonly Key[]): Key[] => keys.filter(evidence).sort((a, b) => evidence(b) - evidence(a));
    const undeclared = this.undeclared.filter((target) => this.canJoin(key, target));
    for (const target of [...byEvidence(targets), ...byEvidence(undeclared)]) {
      if (await this.join(key, target, OVERLAP.similarName)) return;
    }
    const own = this.indexed.filter((index) => keyId(index) === keyId(key));
    if (own.some((index) => index.isUnique) || (own.length === 0 && !looksLikeKey(name))) return;
    const values = await this.overlap.sample(key);
    if (values.length < FEWEST_KEY_VALUES) return;
    const isInteger = this.columnsOf(key)[0]?.type === 'integer';
    for (const target of isInteger ? await this.withLikeRange(values, targets) : targets) {
      if (await this.join(key, target, OVERLAP.valuesAlone)) return;
    }
  }

  /** Any small number is in any serial key, so the key must also end near where the column does. */
  private async withLikeRange(values: readonly string[][], targets: readonly Key[]): Promise<Key[]> {
    const largest = Math.max(...values.map(([value]) => Number(value)));
    const near: { target: Key; end: number }[] = [];
    for (const target of targets) {
      const end = await this.overlap.maximum(target);
      if (end >= largest && end <= 2 * largest) near.push({ target, end });
    }
    return near.sort((a, b) => a.end - b.end).map(({ target }) => target);
  }
}

export async function inferJoins(client: pg.Client, schema: Schema): Promise<KnownJoin[]> {
  const oids = schema.tables.map((table) => table.oid);
  const indexed = (await readIndexes(client, oids)).flatMap(({ relation, columns, isUnique }) =>
    columns.map((_, last) => ({
      table: oids.indexOf(relation),
      columns: columns.slice(0, last + 1),
      isUnique: isUnique && last === columns.length - 1,
    })),
  );
  const inference = new Inference(client, schema, indexed);
  const declared = schema.joins.filter((join) => join.left.columns.length === 1);
  const settled = new Set(declared.map((join) => keyId(join.left)));
  for (const [table, { columns }] of schema.tables.entries()) {
    for (const { name, type } of columns) {
      const key = { table, columns: [name] };
      const mayRefer = ['integer', 'numeric', 'text', 'uuid'].includes(type) && !isGenericName(name);
      if (mayRefer && !settled.has(keyId(key))) await inference.reference(key);
    }
  }
  await inference.bySharedNames();
  return inference.joins;
}
