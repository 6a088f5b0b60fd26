import { RowcastError } from '../errors.js';
import type { Query } from '../query.js';
import type { Schema } from '../schema.js';
import { loadParser, sqlToQuery } from '../sql/parse.js';
import { decodeTextFile } from '../text-file.js';
import { loggedStatements } from './log.js';
import { logReaderFor } from './log-formats.js';
import { splitStatements } from './split.js';
import type { Problem, Statement, Workload } from './statement.js';

export type { Problem, Statement, Workload };

export interface WorkloadQuery extends Statement {
  readonly query: Query;
}

const byLine = (a: Problem, b: Problem): number => a.line - b.line;

/** Reads a file of SQL or a PostgreSQL log, told apart by content. Loads the parser, but checks no statement. */
export async function readWorkload(path: string): Promise<Workload> {
  const [{ text, damaged }] = await Promise.all([decodeTextFile(path), loadParser()]);
  const problems: Problem[] = [];
  const readLog = logReaderFor(text);
  const found = readLog ? loggedStatements(readLog(text, problems)) : splitStatements(text);
  if (readLog && found.length === 0) {
    const reason = "this log holds no queries. Set log_min_duration_statement or log_statement, with lc_messages = 'C'";
    problems.push({ line: 1, reason });
  }
  const statements = found.filter(({ sql, line }) => {
    const isDamaged = damaged && sql.includes('\ufffd');
    if (isDamaged) problems.push({ line, reason: 'the statement is not UTF-8. Save the file as UTF-8' });
    return !isDamaged;
  });
  return { statements, problems: problems.sort(byLine) };
}

/** A workload's statements as queries. Those that cannot be used join the problems, and the rest go on. */
export async function readQueries(
  path: string,
  schema: Schema,
): Promise<{ queries: WorkloadQuery[]; problems: Problem[] }> {
  const { statements, problems } = await readWorkload(path);
  const queries: WorkloadQuery[] = [];
  for (const statement of statements) {
    try {
      queries.push({ ...statement, query: sqlToQuery(statement.sql, schema) });
    } catch (error) {
      if (!(error instanceof RowcastError)) throw error;
      problems.push({ line: statement.line, reason: error.message });
    }
  }
  return { queries, problems: problems.sort(byLine) };
}
