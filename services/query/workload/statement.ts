export interface Statement {
  /** Without its closing semicolon. */
  readonly sql: string;
  /** Where it starts in its file, from 1. */
  readonly line: number;
  /** From a `count||SQL` line. */
  readonly count?: number;
  /** The parameters and psql variables that have no value. In `sql`, the variables too are parameters. */
  readonly unbound?: readonly string[];
}

export interface Problem {
  readonly line: number;
  readonly reason: string;
}

export interface Workload {
  readonly statements: Statement[];
  readonly problems: Problem[];
}

/** Gives the line of each offset, for offsets in rising order. */
export function lineCounter(text: string): (offset: number) => number {
  let [line, lineEnd] = [1, text.indexOf('\n')];
  return (offset) => {
    for (; lineEnd >= 0 && lineEnd < offset; line++) lineEnd = text.indexOf('\n', lineEnd + 1);
    return line;
  };
}
