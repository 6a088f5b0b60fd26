/** The queries in a text that a server recorded: in its log, or in pg_stat_statements. */
import { bindParameters } from './parameters.js';
import { splitStatements } from './split.js';
import type { Statement } from './statement.js';

const READS_ROWS = /^(?:\/\*\+.*?\*\/)?[(\s]*(?:select|with|update|delete|merge|table|insert(?=.*\bselect\b))\b/is;
/** An EXECUTE is recorded under the text of its PREPARE. */
const PREPARE = /^prepare\s+(?:"[^"]*"|[^\s(]+)\s*(?:\((?:[^()]|\([^()]*\))*\)\s*)?as\b\s*/i;

export function withoutPrepare(text: string): string {
  return text.trimStart().replace(PREPARE, '');
}

/** BEGIN, SET, INSERT ... VALUES and their like are most of what is recorded, and are passed over without a word. */
export function recordedQueries(text: string, line: number, values = ''): Statement[] {
  return splitStatements(bindParameters(text, values))
    .filter(({ sql }) => READS_ROWS.test(sql))
    .map(({ sql, unbound, line: own }) => ({ sql, line: line + own - 1, ...(unbound && { unbound }) }));
}
