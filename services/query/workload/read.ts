import { decodeTextFile } from '../../support/text-file.js';
import { loadParser, parses } from '../sql/syntax.js';
import { loggedStatements } from './log.js';
import { logReaderFor } from './log-formats.js';
import { describeUnbound } from './parameters.js';
import { splitStatements } from './split.js';
import type { Problem, Statement, Workload } from './statement.js';
import { csvStatements, findHeader } from './statements-csv.js';

export type { Problem, Statement, Workload };

function statementsIn(text: string, problems: Problem[]): Statement[] {
  const header = findHeader(text);
  const readLog = header ? undefined : logReaderFor(text);
  if (!header && !readLog) return splitStatements(text);
  const found = header
    ? csvStatements(text, header, problems)
    : loggedStatements(readLog?.(text, problems) ?? [], problems);
  if (found.length > 0 || (header && problems.length > 0)) return found;
  const reason = header
    ? 'the column "query" holds no queries'
    : "this log holds no queries. Set log_min_duration_statement, log_statement or auto_explain, with lc_messages = 'C'";
  problems.push({ line: 1, reason });
  return [];
}

/** A parameter can stand for a variable that holds a value, but not for one that holds a name or a clause. */
function lacksVariables({ sql, unbound = [] }: Statement): string | undefined {
  const variables = unbound.filter((name) => name.startsWith(':'));
  if (variables.length === 0 || parses(sql)) return undefined;
  return `${describeUnbound(variables)}, and the statement cannot be read without. Add a \\set line above it`;
}

/** Reads SQL, a PostgreSQL log or pg_stat_statements as CSV, told apart by content. Loads the parser. */
export async function readWorkload(path: string): Promise<Workload> {
  const [{ text, damaged }] = await Promise.all([decodeTextFile(path), loadParser()]);
  const problems: Problem[] = [];
  const statements = statementsIn(text, problems).filter((statement) => {
    const isDamaged = damaged && statement.sql.includes('\ufffd');
    const reason = isDamaged ? 'the statement is not UTF-8 text. Save the file as UTF-8' : lacksVariables(statement);
    if (reason) problems.push({ line: statement.line, reason });
    return !reason;
  });
  return { statements, problems: problems.sort((a, b) => a.line - b.line) };
}
