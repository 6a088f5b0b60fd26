/** pg_stat_statements as `psql --csv` or `\copy ... CSV HEADER` writes it, or any table with a column called `query`. */
import { CsvError, parse } from 'csv-parse/sync';
import { recordedQueries, withoutPrepare } from './recorded.js';
import type { Problem, Statement } from './statement.js';

/** A title, or psql's word on its settings, may stand above the header. */
const MOST_LINES_ABOVE = 20;
const DELIMITERS = [',', ';', '\t', '|'];
const STARTS_SQL = /^[\s(]*(?:select|with|update|delete|insert|merge|explain|create|\/\*)(?!\w)/i;
/** What may follow the last row. */
const FOOTER = /^(?:\(\d+ rows?\)|(?:total|source|notes?)\b.*|\W*)$/i;
const HIDDEN = '<insufficient privilege>';

export interface Header {
  /** From 1. */
  readonly line: number;
  readonly delimiter: string;
  readonly names: readonly string[];
  /** psql's default format, which has a rule under the header and no sure end to a cell. */
  readonly isAligned: boolean;
}

/** Undefined for a text that is no such table. */
export function findHeader(text: string): Header | undefined {
  const lines = text.slice(0, 2 ** 16).split('\n', MOST_LINES_ABOVE + 1);
  for (const [index, line] of lines.entries()) {
    if (STARTS_SQL.test(line)) return undefined;
    for (const delimiter of DELIMITERS) {
      const names = line.split(delimiter).map((cell) =>
        cell
          .trim()
          .replace(/^"\s*(.*?)\s*"$/, '$1')
          .toLowerCase(),
      );
      // A comment that lists columns is no header.
      if (!names.includes('query') || /^\s*--/.test(line)) continue;
      return { line: index + 1, delimiter, names, isAligned: /^-{3,}[-+]*$/.test(lines[index + 1]?.trim() ?? '') };
    }
  }
  return undefined;
}

/** Each record with the line that it starts on. A quote that is never closed ends the table. */
function recordsOf(
  text: string,
  { line: headerLine, delimiter, names }: Header,
  problems: Problem[],
): [string[], number][] {
  const body = text.split('\n').slice(headerLine).join('\n');
  const records: [string[], number][] = [];
  let line = headerLine + 1;
  // With one column there is no telling the delimiter, and psql quotes only for the one that it uses.
  const options = {
    delimiter: names.length > 1 ? delimiter : '\0',
    relax_column_count: true,
    relax_quotes: true,
    trim: delimiter !== '\t',
  };
  try {
    parse(body, {
      ...options,
      on_record(cells: string[], { lines }) {
        records.push([cells, line]);
        line = headerLine + lines + 1;
        return null;
      },
    });
  } catch (error) {
    if (!(error instanceof CsvError)) throw error;
    problems.push({ line, reason: 'the CSV record has a quote that is not closed, so it and all after it are lost' });
  }
  return records;
}

export function csvStatements(text: string, header: Header, problems: Problem[]): Statement[] {
  if (header.isAligned) {
    problems.push({ line: header.line, reason: "this is psql's aligned output. Export it again with psql --csv" });
    return [];
  }
  const column = header.names.indexOf('query');
  const records = recordsOf(text, header, problems);
  const hidden = records.filter(([cells]) => cells[column] === HIDDEN);
  if (hidden.length > 0) {
    const reason = `${hidden.length} rows hide their text. Export them as a role that has pg_read_all_stats`;
    problems.push({ line: hidden[0][1], reason });
  }
  return records.flatMap(([cells, line], at) => {
    const queries = recordedQueries(withoutPrepare(cells[column] ?? ''), line);
    // A part of a statement could still be valid SQL, with another meaning.
    const next = records[at + 1]?.[0] ?? [];
    const runsOn = next.length < cells.length && next.length <= Math.max(column, 1) && !FOOTER.test(next.join(''));
    const isSplit = runsOn || cells.slice(header.names.length).some((cell) => cell !== '');
    if (queries.length === 0 || !isSplit) return queries;
    problems.push({
      line,
      reason: 'the row does not match the header. Put its query in double quotes, as psql --csv does',
    });
    return [];
  });
}
