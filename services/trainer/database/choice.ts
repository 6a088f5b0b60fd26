/** The user's choice of tables and columns, followed through inheritance and kept for a refresh. */
import type { Schema } from '../../query/schema.js';
import { UsageError } from '../../support/errors.js';
import type { PatternPart } from './name-pattern.js';
import { hashName, NamePattern } from './name-pattern.js';

export { NamePattern };

export interface Choice {
  /** `[schema.]table`. Without any, all tables. */
  readonly tables?: readonly string[];
  readonly excludeTables?: readonly string[];
  /** `[schema.]table.column`. A table that one of these names keeps only the columns named. */
  readonly columns?: readonly string[];
  readonly excludeColumns?: readonly string[];
}

/** A choice as a model file keeps it. */
export interface StoredChoice {
  readonly patterns: { readonly [list in keyof Choice]?: readonly (readonly PatternPart[])[] };
  /** The marks of what was excluded, which stays so under a new name. */
  readonly excluded: readonly string[];
  /** If present, the marks of all that may be read. */
  readonly only?: readonly string[];
}

interface Identified {
  readonly oid: number;
  readonly schema: string;
  readonly name: string;
}

interface NumberedColumn {
  readonly name: string;
  readonly number: number;
}

export interface Candidate extends Identified {
  readonly parents: readonly number[];
  /** A partition or a foreign child: it can be excluded, but is read only as a part of its parent. */
  readonly isPart: boolean;
  /** A part has none of its own. */
  readonly columns: readonly NumberedColumn[];
}

/** Two marks identify a table or column: one survives a rename, and the other a dump and restore. */
function marksOf(system: string | undefined, table: Identified, column?: NumberedColumn): string[] {
  return [
    [system, table.oid, column?.number],
    [table.schema, table.name, column?.name],
  ].map((parts) => hashName(JSON.stringify(parts)));
}

/** For a model that did not record its choice: whatever it lacks may have been excluded on purpose. */
export function choiceOfExactly({ database, tables }: Schema): StoredChoice {
  const only = tables.flatMap((table) =>
    [undefined, ...table.columns].flatMap((column) => marksOf(database.system, table, column)),
  );
  return { patterns: {}, excluded: [], only };
}

export class Chooser {
  private readonly patterns: Record<keyof Choice, NamePattern[]>;
  private readonly excluded: ReadonlySet<string>;
  private readonly only?: ReadonlySet<string>;
  private readonly byOid: ReadonlyMap<number, Candidate>;
  private readonly children = new Map<number, Candidate[]>();
  private readonly relatives = new Map<Candidate, Candidate[]>();

  constructor(
    choice: Choice | StoredChoice,
    private readonly all: readonly Candidate[],
    private readonly system: string | undefined,
  ) {
    this.byOid = new Map(all.map((table) => [table.oid, table]));
    for (const table of all) this.children.set(table.oid, []);
    for (const table of all) for (const parent of table.parents) this.children.get(parent)?.push(table);
    const stored = 'patterns' in choice ? choice : undefined;
    const compile = (list: keyof Choice): NamePattern[] =>
      'patterns' in choice
        ? (choice.patterns[list] ?? []).map((parts) => new NamePattern(parts))
        : (choice[list] ?? []).map((text) => this.compileChecked(text, list));
    this.patterns = {
      tables: compile('tables'),
      excludeTables: compile('excludeTables'),
      columns: compile('columns'),
      excludeColumns: compile('excludeColumns'),
    };
    this.excluded = new Set(stored?.excluded);
    this.only = stored?.only && new Set(stored.only);
  }

  /** A name that matches nothing is refused: a misspelt exclusion would store what was meant to stay out. */
  private compileChecked(text: string, list: keyof Choice): NamePattern {
    const pattern = new NamePattern(text);
    const what = /olumns$/.test(list) ? 'column' : 'table';
    const matches = (table: Candidate): boolean =>
      what === 'table'
        ? pattern.matches([table.schema, table.name])
        : this.withAncestors(table).some(({ columns }) =>
            columns.some(({ name }) => pattern.matches([table.schema, table.name, name])),
          );
    if (this.all.some((table) => (!table.isPart || list.startsWith('exclude')) && matches(table))) return pattern;
    throw new UsageError(`No ${what} in this database matches ${text}. Check the spelling.`);
  }

  private withAncestors(table: Candidate): Candidate[] {
    const found = new Set([table]);
    for (const { parents } of found) {
      for (const parent of parents.map((oid) => this.byOid.get(oid))) if (parent) found.add(parent);
    }
    return [...found];
  }

  /** Every table under whose name some of this table's rows can be read. */
  private sharingRows(table: Candidate): Candidate[] {
    if (!this.relatives.has(table)) {
      const below = new Set([table]);
      for (const { oid } of below) for (const child of this.children.get(oid) ?? []) below.add(child);
      this.relatives.set(table, [...new Set([...below].flatMap((each) => this.withAncestors(each)))]);
    }
    return this.relatives.get(table) as Candidate[];
  }

  private isIn(marks: ReadonlySet<string>, table: Candidate, column?: NumberedColumn): boolean {
    return marks.size > 0 && marksOf(this.system, table, column).some((mark) => marks.has(mark));
  }

  private excludesTable(table: Candidate): boolean {
    const path = [table.schema, table.name];
    return this.patterns.excludeTables.some((pattern) => pattern.matches(path)) || this.isIn(this.excluded, table);
  }

  private excludesColumn(table: Candidate, name: string): boolean {
    const column = table.columns.find((each) => each.name === name);
    if (!column && !table.isPart) return false;
    const matches = (pattern: NamePattern): boolean => pattern.matches([table.schema, table.name, name]);
    const listed = this.patterns.columns.filter((pattern) => pattern.matches([table.schema, table.name], 1));
    if (this.patterns.excludeColumns.some(matches) || (listed.length > 0 && !listed.some(matches))) return true;
    return column !== undefined && this.isIn(this.excluded, table, column);
  }

  /** An excluded parent takes its children with it, since their rows are its rows. */
  keepsTable(table: Candidate): boolean {
    const { tables } = this.patterns;
    if (table.isPart || (this.only && !this.isIn(this.only, table))) return false;
    if (tables.length > 0 && !tables.some((pattern) => pattern.matches([table.schema, table.name]))) return false;
    return !this.withAncestors(table).some((each) => this.excludesTable(each));
  }

  /** An excluded table whose rows would be read through this one. */
  excludedWithin(table: Candidate): Candidate | undefined {
    return this.sharingRows(table).find((each) => this.excludesTable(each));
  }

  keepsColumn(table: Candidate, column: NumberedColumn): boolean {
    if (this.only && !this.isIn(this.only, table, column)) return false;
    return !this.sharingRows(table).some((each) => this.excludesColumn(each, column.name));
  }

  toStored(): StoredChoice {
    const patterns = Object.entries(this.patterns).map(([list, each]) => [list, each.map(({ parts }) => parts)]);
    const excluded = this.all.flatMap((table) => {
      if (this.excludesTable(table)) return marksOf(this.system, table);
      const hidden = table.columns.filter(({ name }) => this.excludesColumn(table, name));
      return hidden.flatMap((column) => marksOf(this.system, table, column));
    });
    const only = this.only && [...this.only];
    return { patterns: Object.fromEntries(patterns), excluded: [...new Set([...this.excluded, ...excluded])], only };
  }
}
