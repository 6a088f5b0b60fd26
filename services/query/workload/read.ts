import { decodeTextFile } from '../../support/text-file.js';
import { loadParser } from '../sql/syntax.js';
import { loggedStatements } from './log.js';
import { logReaderFor } from './log-formats.js';
import { splitStatements } from './split.js';
import type { Problem, Statement, Workload } from './statement.js';

export type { Problem, Statement, Workload };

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
    if (isDamaged) problems.push({ line, reason: 'the statement is not UTF-8 text. Save the file as UTF-8' });
    return !isDamaged;
  });
  return { statements, problems: problems.sort((a, b) => a.line - b.line) };
}
