/** The user's choice of tables and columns, by names in which `*` stands for any text. */

import { likeMatcher } from '../../query/like.js';
import { UsageError } from '../../support/errors.js';

export interface Choice {
  /** `[schema.]table`. Without any, all tables. */
  readonly tables?: readonly string[];
  readonly excludeTables?: readonly string[];
  /** `[schema.]table.column`. A table that one of these names keeps only the columns named. */
  readonly columns?: readonly string[];
  readonly excludeColumns?: readonly string[];
}

interface Named {
  readonly schema: string;
  readonly name: string;
}

const NAME_PART = /\s*(?:"((?:[^"]|"")+)"|([^."]+?))\s*(\.|$)/y;

/** A dotted name. Quoted parts match exactly; others in any case, and may hold `*`. */
export class NamePattern {
  private readonly parts: ((name: string) => boolean)[] = [];

  constructor(readonly text: string) {
    NAME_PART.lastIndex = 0;
    for (let more = true; more; ) {
      const match = NAME_PART.exec(text);
      if (!match) throw new UsageError(`Cannot read the name ${text}. Write it as in SQL, such as sales."Order".id.`);
      const [, quoted, plain, dot] = match;
      this.parts.push(
        quoted === undefined
          ? likeMatcher(plain.replace(/[\\%_]/g, '\\$&').replaceAll('*', '%'), true)
          : (name) => name === quoted.replaceAll('""', '"'),
      );
      more = dot === '.';
    }
  }

  /** Compares from the right, so the schema may be left off. `skip` leaves the last parts out. */
  matches(path: readonly string[], skip = 0): boolean {
    const parts = this.parts.slice(0, this.parts.length - skip);
    return parts.length <= path.length && parts.every((part, i) => part(path[path.length - parts.length + i]));
  }
}

export class Chooser {
  private readonly tables: NamePattern[];
  private readonly excludeTables: NamePattern[];
  private readonly columns: NamePattern[];
  private readonly excludeColumns: NamePattern[];

  /** A name that matches nothing is refused: a misspelt exclusion would store what was meant to stay out. */
  constructor(choice: Choice, all: readonly (Named & { columns: readonly { name: string }[] })[]) {
    const compile = (texts: readonly string[] | undefined, what: string, paths: string[][]): NamePattern[] =>
      (texts ?? []).map((text) => {
        const pattern = new NamePattern(text);
        if (paths.some((path) => pattern.matches(path))) return pattern;
        throw new UsageError(`No ${what} that this role can read matches ${text}. Check the spelling.`);
      });
    const tablePaths = all.map(({ schema, name }) => [schema, name]);
    const columnPaths = all.flatMap(({ schema, name, columns }) =>
      columns.map((column) => [schema, name, column.name]),
    );
    this.tables = compile(choice.tables, 'table', tablePaths);
    this.excludeTables = compile(choice.excludeTables, 'table', tablePaths);
    this.columns = compile(choice.columns, 'column', columnPaths);
    this.excludeColumns = compile(choice.excludeColumns, 'column', columnPaths);
  }

  keepsTable({ schema, name }: Named): boolean {
    return isChosen(this.tables, this.excludeTables, [schema, name]);
  }

  keepsColumn({ schema, name }: Named, column: string): boolean {
    const forTable = this.columns.filter((pattern) => pattern.matches([schema, name], 1));
    return isChosen(forTable, this.excludeColumns, [schema, name, column]);
  }
}

function isChosen(only: readonly NamePattern[], except: readonly NamePattern[], path: readonly string[]): boolean {
  const matches = (pattern: NamePattern): boolean => pattern.matches(path);
  return (only.length === 0 || only.some(matches)) && !except.some(matches);
}
