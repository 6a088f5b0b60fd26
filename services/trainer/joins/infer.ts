/** Joins that nothing declares. Names propose them, and overlapping values confirm them. */
import type { DataSource } from '../../models/data-source.js';
import { isUniqueKey } from '../../models/synopsis/build/key-groups.js';
import type { Column, ColumnType, Key, KnownJoin, Schema } from '../../query/schema.js';
import { findColumn, keyId } from '../../query/schema.js';
import { areComparable } from '../../query/values.js';
import { DisjointSets } from '../../support/disjoint-sets.js';
import type { KeySample } from './overlap.js';
import { mayJoin, Overlap } from './overlap.js';
import type { Candidate, Target } from './targets.js';
import { Targets } from './targets.js';

/** The share of a column's values that must occur in the key, by how good the other evidence is. */
const OVERLAP = { sameName: 0.05, name: 0.5, hint: 0.9, role: 0.9, valuesAlone: 0.95 };
/** Fewer distinct values than this are a category, which overlaps with anything. */
const FEWEST_KEY_VALUES = 30;
/** A key that fills more than this share of its range holds any value in that range. */
const DENSE = 0.8;
/** The distance between neighbouring values, for the types that can be dense. */
const STEPS: Partial<Record<ColumnType, number>> = { integer: 1, numeric: 1, date: 86_400e6 };
/** How much of a dense key's range a column must span, by how good the other evidence is. */
const SPAN = { hint: 0.3, valuesAlone: 0.9 };
/** The most keys that one column is tried against, by name and by values alone. */
const MOST_TRIES = 8;

function singles({ table, columns }: Key): Key[] {
  return columns.map((name) => ({ table, columns: [name] }));
}

class Inference {
  readonly joins: KnownJoin[] = [];
  private readonly overlap: Overlap;
  private readonly targets: Targets;
  /** Columns that the joins so far make equal. */
  private readonly families = new DisjointSets();
  /** Tables that are related by inheritance, by OID. */
  private readonly trees = new DisjointSets();
  /** Columns that already refer to a key, and so can refer to no other. */
  private readonly settled = new Set<string>();
  /** The keys that `bySharedNames` has dealt with, by table and names. */
  private readonly sharingNames = new Map<string, 'anchor' | 'member'>();

  constructor(
    data: DataSource,
    private readonly schema: Schema,
  ) {
    this.overlap = new Overlap(data, schema);
    this.targets = new Targets(schema);
    for (const join of schema.joins) this.note(join);
    for (const { oid, state } of schema.tables) {
      for (const member of state?.storage ?? []) this.trees.join(String(oid), String(member.oid));
    }
  }

  private isUnique(key: Key): boolean {
    return isUniqueKey(this.schema, key);
  }

  private note({ left, right, source }: KnownJoin): void {
    const isDirected = source === 'foreign key' || source === 'inferred';
    for (const [i, column] of singles(left).entries()) {
      const other = singles(right)[i];
      this.families.join(keyId(column), keyId(other));
      // A query's join on several columns leaves open what each of them refers to.
      if (!isDirected && left.columns.length > 1) continue;
      if (isDirected || (this.isUnique(right) && !this.isUnique(left))) this.settled.add(keyId(column));
      if (!isDirected && this.isUnique(left) && !this.isUnique(right)) this.settled.add(keyId(other));
    }
  }

  private add(left: Key, { table, columns }: Key): void {
    const join: KnownJoin = { left, right: { table, columns }, source: 'inferred' };
    this.joins.push(join);
    this.note(join);
  }

  private columnOf({ table, columns }: Key): Column | undefined {
    return findColumn(this.schema.tables[table], columns[0]);
  }

  /** The tables of an inheritance tree hold parts of one column, which do not refer to each other. */
  private isOneColumn(a: Key, b: Key): boolean {
    const [first, second] = [a, b].map(({ table }) => this.trees.find(String(this.schema.tables[table].oid)));
    return a.columns[0] === b.columns[0] && first === second;
  }

  private mayBeJoined(a: Key, b: Key): boolean {
    const [first, second] = [this.columnOf(a), this.columnOf(b)];
    const isComparable = !!first && !!second && mayJoin(first) && mayJoin(second) && areComparable(first, second);
    return isComparable && !this.isOneColumn(a, b);
  }

  private areEqual(a: Key, b: Key): boolean {
    return this.families.find(keyId(a)) === this.families.find(keyId(b));
  }

  /** The share of the target's range that the column spans. Infinite unless the target is dense in that part. */
  private async span(key: Key, target: Key): Promise<number> {
    const step = STEPS[this.columnOf(target)?.type ?? 'other'];
    if (!step) return Infinity;
    const [own, other]: KeySample[] = [await this.overlap.sample(key), await this.overlap.sample(target)];
    const within = other.index.keys.filter((value) => value >= own.least && value <= own.greatest).length;
    // A sample of a large key may have no value in a short range, so its whole range also has a say.
    const [ownRange, otherRange] = [own, other].map(({ least, greatest }) => (greatest - least) / step + 1);
    const density = Math.max(within / ownRange, other.index.size / otherRange);
    return density / other.share < DENSE ? Infinity : ownRange / otherRange;
  }

  private async isConfirmed(key: Key, { target, evidence }: Candidate): Promise<boolean> {
    const share = await this.overlap.share(key, target);
    // A column without values yet has only its name to go by.
    if (Number.isNaN(share)) return evidence === 'name' || (evidence === 'role' && target.table === key.table);
    return share >= OVERLAP[evidence] && (evidence !== 'hint' || (await this.span(key, target)) >= SPAN.hint);
  }

  /** Joins the column to the key that its name points at best. */
  async byName(key: Key): Promise<void> {
    if (this.settled.has(keyId(key))) return;
    const candidates = this.targets.candidatesFor(key).filter(({ target }) => this.mayBeJoined(key, target));
    for (const candidate of candidates.slice(0, MOST_TRIES)) {
      if (this.areEqual(key, candidate.target)) return;
      if (await this.isConfirmed(key, candidate)) return this.add(key, candidate.target);
    }
  }

  /** Joins a column whose name points nowhere to the one key that its values could not fit by chance. */
  async byValues(key: Key, isIndexed: boolean): Promise<void> {
    const name = this.targets.nameOf(key.table, key.columns[0]);
    const isKeyLike = name.keyWord ? !name.isCounting : isIndexed;
    if (!isKeyLike || name.isGeneric || this.families.has(keyId(key)) || this.isUnique(key)) return;
    const own = await this.overlap.sample(key);
    if (own.index.size < FEWEST_KEY_VALUES) return;
    const distinct = Math.max(own.index.size, this.columnOf(key)?.distinct ?? 0);
    const rowsOf = ({ table }: Key): number => this.schema.tables[table].rows;
    const possible = this.targets.all
      .filter((target) => target.isDeclared && !this.settled.has(keyId(target)) && this.mayBeJoined(key, target))
      .filter((target) => rowsOf(target) >= 0.8 * distinct && (target.isOwn || target.name.keyWord))
      .sort((a, b) => rowsOf(a) - rowsOf(b));
    const found: Target[] = [];
    let tries = 0;
    for (const target of possible) {
      const span = await this.span(key, target);
      // A serial column spans any serial key of its length, so a reference must also repeat values.
      const couldBeChance = span < SPAN.valuesAlone || span > 1 / SPAN.valuesAlone || own.index.size === own.rows;
      if (span !== Infinity && (couldBeChance || !name.keyWord)) continue;
      if (++tries > MOST_TRIES) break;
      if ((await this.overlap.share(key, target)) >= OVERLAP.valuesAlone) found.push(target);
    }
    if (found.length === 1) this.add(key, found[0]);
  }

  /** The table's column with the name of one part of another table's key. */
  private counterpart(table: number, part: Key): string | undefined {
    const { plain, isGeneric } = this.targets.nameOf(part.table, part.columns[0]);
    const columns = this.schema.tables[table].columns.map(({ name }): Key => ({ table, columns: [name] }));
    const named = columns.find((key) => !isGeneric && this.targets.nameOf(table, key.columns[0]).plain === plain);
    // Never two columns that are each known to refer to a different key.
    const isFree = (key: Key): boolean => !this.settled.has(keyId(key)) || this.areEqual(key, part);
    return named && isFree(named) && this.mayBeJoined(named, part) ? named.columns[0] : undefined;
  }

  /** Joins the tables that have the columns of `anchor`, an index or its first columns, under the same names. */
  async bySharedNames(anchors: readonly Key[]): Promise<void> {
    const tablesByName = new Map<string, number[]>();
    for (const [table, { columns }] of this.schema.tables.entries()) {
      for (const plain of new Set(columns.map(({ name }) => this.targets.nameOf(table, name).plain))) {
        tablesByName
          .set(plain, tablesByName.get(plain) ?? [])
          .get(plain)
          ?.push(table);
      }
    }
    const rowsOf = ({ table }: Key): number => this.schema.tables[table].rows;
    const joined = this.sharingNames;
    for (const anchor of anchors.toSorted(
      (a, b) => Number(this.isUnique(b)) - Number(this.isUnique(a)) || rowsOf(b) - rowsOf(a),
    )) {
      const names = anchor.columns.map((column) => this.targets.nameOf(anchor.table, column));
      const idOf = (table: number): string => `${table} ${names.map(({ plain }) => plain).sort()}`;
      const isUnique = this.isUnique(anchor);
      if (joined.get(idOf(anchor.table)) === 'member' || !(isUnique || names.every(({ keyWord }) => keyWord))) continue;
      // A single column with a key of its own was settled by its name, or else does not overlap with that key.
      if (names.length === 1 && (isUnique || this.targets.candidatesFor(anchor).length > 0)) continue;
      joined.set(idOf(anchor.table), 'anchor');
      for (const table of tablesByName.get(names[0].plain) ?? []) {
        const key = { table, columns: singles(anchor).flatMap((part) => this.counterpart(table, part) ?? []) };
        if (key.columns.length < names.length || joined.has(idOf(table))) continue;
        // New equalities need most values in common. Known ones only ask whether the parts go together.
        const isKnown = singles(key).every((part, i) => this.areEqual(part, singles(anchor)[i]));
        if (isKnown && names.length === 1) continue;
        if (!((await this.overlap.share(key, anchor)) >= OVERLAP[isKnown ? 'sameName' : 'name'])) continue;
        this.add(key, anchor);
        joined.set(idOf(table), 'member');
      }
    }
  }
}

/** `schema.joins` are the joins that are known already, which no guess contradicts. */
export async function inferJoins(data: DataSource, schema: Schema, indexes: readonly Key[]): Promise<KnownJoin[]> {
  const inference = new Inference(data, schema);
  const columns = schema.tables.flatMap((table, index) =>
    table.columns.filter(mayJoin).map(({ name }): Key => ({ table: index, columns: [name] })),
  );
  const isReadable = (key: Key): boolean => key.columns.every((name) => findColumn(schema.tables[key.table], name));
  const indexed = new Set(indexes.map(({ table, columns }) => keyId({ table, columns: columns.slice(0, 1) })));
  // The first columns of an index are often a key too: a season in an index on season and game.
  const anchors = indexes.flatMap(({ table, columns }) =>
    columns.map((_, last): Key => ({ table, columns: columns.slice(0, last + 1) })),
  );
  const isInUniqueKey = ({ table, columns }: Key): boolean =>
    schema.tables[table].uniqueKeys.some((unique) => columns.every((name) => unique.includes(name)));
  for (const key of columns) await inference.byName(key);
  const usable = anchors.filter((key) => isReadable(key) && isInUniqueKey(key));
  // Equalities that the first pass finds let the second accept keys with less in common.
  for (let pass = 0; pass < 2; pass++) await inference.bySharedNames(usable);
  for (const key of columns) await inference.byValues(key, indexed.has(keyId(key)));
  return inference.joins;
}
