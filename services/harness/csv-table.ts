/** Turns a table's CSV text, as programs and spreadsheets save it, into what COPY reads. */
import { parse } from 'csv-parse/sync';
import { RowcastError } from '../support/errors.js';

export interface TableColumn {
  readonly name: string;
  /** pg_type's typcategory: S for text, D for dates and times, N for numbers. */
  readonly category: string;
}

export interface CsvTable {
  readonly delimiter: string;
  /** The table's columns, in the file's order. */
  readonly columns: readonly TableColumn[];
  /** The rows, without the header. */
  readonly body: string;
}

const DELIMITERS = [',', ';', '\t', '|'];
/** A title or a `sep=` line may stand above the header. */
const HEADER_SEARCH_LINES = 20;
const DAY_OR_MONTH_FIRST = /^\s*\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}(?!\d)/;

function cellsOf(line: string, delimiter: string): string[] {
  try {
    return parse(line, { delimiter, trim: true })[0] ?? [];
  } catch {
    return [];
  }
}

function columnNamed(name: string, columns: readonly TableColumn[]): TableColumn | undefined {
  return (
    columns.find((column) => column.name === name) ??
    columns.find((column) => column.name.toLowerCase() === name.toLowerCase())
  );
}

/** Drops empty rows, and what the header shows to be decoration: spaces after delimiters, a delimiter at the end. */
function tidied(rows: string, header: string, delimiter: string): string {
  const mark = `[${delimiter}]`;
  const litter = [
    // With one column, an empty line is a NULL.
    header.includes(delimiter) && `(?<=^|\\n)[ ${delimiter}]*\\n`,
    header.includes(`${delimiter} `) && `(?<=${mark}) +`,
    header.endsWith(delimiter) && `${mark}(?=\\n)`,
  ];
  // Quoted cells are matched first, and kept as they are.
  const pattern = new RegExp(['("[^"]*")', ...litter.filter(Boolean)].join('|'), 'g');
  return (rows === '' || rows.endsWith('\n') ? rows : `${rows}\n`).replace(pattern, '$1');
}

/** PostgreSQL would read 01/02/2024 by its DateStyle, without a word. */
function refuseAmbiguousDates(path: string, { body, columns, delimiter }: CsvTable): void {
  const dates = columns.flatMap((column, index) => (column.category === 'D' ? [index] : []));
  if (dates.length === 0 || !/(?:^|[\n,;\t|" ])\d{1,2}[/.-]\d{1,2}[/.-]\d\d/.test(body)) return;
  const rows: string[][] = parse(body, { delimiter, relax_column_count: true, relax_quotes: true });
  for (const [row, cells] of rows.entries()) {
    const index = dates.find((date) => DAY_OR_MONTH_FIRST.test(cells[date] ?? ''));
    if (index === undefined) continue;
    throw new RowcastError(
      `${path}, row ${row + 1}, column ${columns[index].name}: "${cells[index]}" may have the day or the month ` +
        'first. Write dates as YYYY-MM-DD.',
    );
  }
}

export function readCsvTable(path: string, text: string, tableColumns: readonly TableColumn[]): CsvTable {
  let start = 0;
  let problem: string | undefined;
  for (const line of text.split('\n', HEADER_SEARCH_LINES)) {
    start += line.length + 1;
    for (const delimiter of DELIMITERS) {
      const names = cellsOf(line.endsWith(delimiter) ? line.slice(0, -1) : line, delimiter);
      const columns = names.flatMap((name) => columnNamed(name, tableColumns) ?? []);
      if (columns.length === 0) continue;
      const unknown = names.find((name) => !columnNamed(name, tableColumns));
      if (unknown !== undefined) {
        problem ??= `has a column "${unknown}" that its table lacks`;
        continue;
      }
      const table = { delimiter, columns, body: tidied(text.slice(start), line, delimiter) };
      refuseAmbiguousDates(path, table);
      return table;
    }
  }
  const header = tableColumns.map((column) => column.name).join(',');
  throw new RowcastError(`${path} ${problem ?? 'has no header line'}. Its header may name: ${header}`);
}
