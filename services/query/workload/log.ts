/** The statements in a log's entries, with their bound parameters filled in. */
import { tokensOf } from '../sql/tokens.js';
import { quoteText } from '../sql/write.js';
import type { LogEntry } from './log-formats.js';
import { splitStatements } from './split.js';
import type { Statement } from './statement.js';

/** The parse and bind steps, and later fetches from a portal, repeat a statement that is logged when it executes. */
const EXECUTION = /^(?:duration: [\d.]+ ms {2})?(?:statement|execute (?!fetch from ).*?): /;
const PARAMETER = /\$(\d+) = (?:NULL|'([^']*(?:''[^']*)*)')/g;
const READS_ROWS = /^(?:\/\*\+.*?\*\/)?[(\s]*(?:select|with|update|delete|merge|table|insert(?=.*\bselect\b))\b/is;

function bind(sql: string, detail: string): string {
  if (!/^parameters: /i.test(detail)) return sql;
  const values = new Map<string, string>();
  for (const [, number, text] of detail.matchAll(PARAMETER)) {
    values.set(`$${number}`, text === undefined ? 'NULL' : quoteText(text.replaceAll("''", "'")));
  }
  let [bound, copied] = ['', 0];
  for (const { kind, start, end } of tokensOf(sql)) {
    const value = kind === 'parameter' ? values.get(sql.slice(start, end)) : undefined;
    if (value !== undefined) [bound, copied] = [bound + sql.slice(copied, start) + value, end];
  }
  return bound + sql.slice(copied);
}

/** BEGIN, SET, INSERT ... VALUES and their like fill a log, and are passed over without a word. */
export function loggedStatements(entries: readonly LogEntry[]): Statement[] {
  return entries.flatMap(({ line, message, detail = '' }) => {
    const lead = EXECUTION.exec(message);
    if (!lead) return [];
    return splitStatements(bind(message.slice(lead[0].length), detail))
      .filter(({ sql }) => READS_ROWS.test(sql))
      .map((statement) => ({ sql: statement.sql, line: line + statement.line - 1 }));
  });
}
