/** The keys that a column may refer to, and how strongly its name points at each. */
import type { Key, Schema } from '../../query/schema.js';
import { keyId } from '../../query/schema.js';
import type { ColumnName } from './names.js';
import { TableNames } from './names.js';

/** A column with this share of distinct values may be a key, allowing for the error of ANALYZE. */
const NEARLY_DISTINCT = 0.9;
/** Inside a word, shorter matches are mostly chance. */
const SHORTEST_INNER_MATCH = 4;

/** A column that has each of its values once. */
export interface Target extends Key {
  readonly name: ColumnName;
  /** By a unique index. */
  readonly isDeclared: boolean;
  /** Its name says that it identifies this table's rows, and not another's. */
  readonly isOwn: boolean;
}

export interface Candidate {
  readonly target: Target;
  /** `name`: the column spells out the table or its key. `hint`: an abbreviation or a bare word. `role`: such as parent. */
  readonly evidence: 'name' | 'hint' | 'role';
  /** Higher is better. The whole part is the letters that match. */
  readonly score: number;
}

export class Targets {
  readonly all: readonly Target[];
  private readonly names: readonly TableNames[];
  /** By each thing that they may be called. */
  private readonly byAlias = new Map<string, Target[]>();

  constructor(private readonly schema: Schema) {
    this.names = schema.tables.map((table) => new TableNames(table));
    this.all = schema.tables.flatMap(({ rows, columns, uniqueKeys }, table) =>
      columns.flatMap(({ name: column, distinct }): Target[] => {
        const name = this.nameOf(table, column);
        const isOwn = this.names[table].isNamedBy(name);
        const isDeclared = uniqueKeys.some((key) => key.length === 1 && key[0] === column);
        // A partitioned table's id has no index of its own, nor has any key in a database without constraints.
        const isLikely = distinct === undefined ? isOwn : distinct >= NEARLY_DISTINCT * rows;
        const isTarget =
          isDeclared ||
          (isLikely &&
            (name.keyWord ? isOwn || uniqueKeys.length === 0 : this.names[table].nouns.includes(name.plain)));
        return isTarget ? [{ table, columns: [column], name, isDeclared, isOwn }] : [];
      }),
    );
    const hasOwnKey = new Set(this.all.flatMap(({ table, name, isOwn }) => (isOwn && name.keyWord ? table : [])));
    for (const target of this.all) {
      const { nouns, shortNouns } = this.names[target.table];
      const tableNouns = [...nouns, ...shortNouns];
      const { plain, stem, isGeneric, keyWord } = target.name;
      const ownNames = isGeneric ? [] : keyWord ? [stem] : [plain];
      // A table's name stands for its own key, and for another unique key only if it has none.
      const bareNouns = target.isOwn || !keyWord || !hasOwnKey.has(target.table) ? tableNouns : [];
      for (const alias of new Set([...bareNouns, ...tableNouns.map((noun) => noun + plain), ...ownNames])) {
        this.byAlias.set(alias, [...(this.byAlias.get(alias) ?? []), target]);
      }
    }
  }

  nameOf(table: number, column: string): ColumnName {
    return this.names[table].columns.get(column) as ColumnName;
  }

  /** Best first. */
  candidatesFor(key: Key): Candidate[] {
    const name = this.nameOf(key.table, key.columns[0]);
    const own = this.all.find((target) => target.table === key.table && keyId(target) === keyId(key));
    // A table's own key refers to nothing, however its values overlap with another's.
    if (name.isGeneric || (name.keyWord && this.names[key.table].nouns.includes(name.stem))) return [];
    const found = [...this.byName(key, name), ...this.byAbbreviation(key, name), ...this.byRole(key, name)];
    return found
      .filter(
        ({ target, evidence }) =>
          keyId(target) !== keyId(key) && (!own || (evidence === 'name' && this.outranks(target, own))),
      )
      .map((candidate) => ({ ...candidate, score: candidate.score + this.tieBreak(key, name, candidate.target) }))
      .sort((a, b) => b.score - a.score);
  }

  /** Of two unique keys, whether the first is the one that the second would refer to. */
  private outranks(target: Target, own: Target): boolean {
    const isSpelledOut = this.names[target.table].nouns.some((noun) => own.name.stem.endsWith(noun));
    if (own.isOwn || target.isOwn) return isSpelledOut || !own.isOwn;
    const [theirs, ours] = [target, own].map(({ table }) => this.schema.tables[table].rows);
    return theirs > ours || (theirs === ours && target.table < own.table);
  }

  /** Less than one letter's worth. */
  private tieBreak(key: Key, name: ColumnName, target: Target): number {
    const { tables } = this.schema;
    const reasons = [
      tables[key.table].schema === tables[target.table].schema,
      this.names[target.table].nouns.some((noun) => name.stem.endsWith(noun)),
      target.isOwn,
      name.keyWord === target.name.keyWord,
      target.isDeclared,
    ];
    return reasons.reduce((sum, holds, i) => sum + Number(holds) / 2 ** (i + 1), 0);
  }

  private byName(key: Key, name: ColumnName): Candidate[] {
    return name.endings.flatMap(({ text, isWholeWords }) => {
      if (!isWholeWords && (text.length < SHORTEST_INNER_MATCH || !name.keyWord)) return [];
      return (this.byAlias.get(text) ?? []).flatMap((target): Candidate[] => {
        const isSameName = name.plain === target.name.plain;
        // A page number is no reference to its own table, nor a count of votes one to `votes`.
        if (name.isCounting && !target.name.isCounting) return [];
        if (target.table === key.table && text === name.stem) return [];
        if (!name.keyWord && !isSameName && /[^su]s$/.test(text)) return [];
        // A unique column that is not the table's key, such as an email address, must be named itself.
        if (!target.isOwn && !target.name.keyWord && !name.plain.endsWith(target.name.plain)) return [];
        const isInsideWord = !isWholeWords && name.words.length > 1;
        const evidence = (name.keyWord && !isInsideWord) || (isSameName && target.isOwn) ? 'name' : 'hint';
        return [{ target, evidence, score: text.length }];
      });
    });
  }

  private byAbbreviation(key: Key, name: ColumnName): Candidate[] {
    if (!name.keyWord || name.isCounting) return [];
    const endings = name.endings.filter(({ isWholeWords }) => isWholeWords);
    return this.all.flatMap((target): Candidate[] => {
      if (!target.isOwn || target.table === key.table) return [];
      const match = endings.find(({ text }) => this.names[target.table].isAbbreviatedBy(text));
      return match ? [{ target, evidence: 'hint', score: match.text.length - 0.5 }] : [];
    });
  }

  private byRole(key: Key, name: ColumnName): Candidate[] {
    const [toOwnTable, toPeople] = [name.hasOwnTableRole, name.hasPersonRole];
    return (toOwnTable || toPeople ? this.all : []).flatMap((target): Candidate[] => {
      const { holdsPeople } = this.names[target.table];
      const isOwnTable = target.table === key.table && toOwnTable && (holdsPeople || !toPeople);
      const fits = target.isOwn && (isOwnTable || (toPeople && holdsPeople));
      return fits ? [{ target, evidence: 'role', score: isOwnTable ? 1 : 0 }] : [];
    });
  }
}
