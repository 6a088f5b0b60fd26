/** The three formats of PostgreSQL's log, each read into the same entries. */
import { parse } from 'csv-parse/sync';
import type { Problem } from './statement.js';

export interface LogEntry {
  readonly line: number;
  readonly message: string;
  detail?: string;
}

type LogReader = (text: string, problems: Problem[]) => LogEntry[];

const SEVERITY =
  /\b(LOG|DETAIL|ERROR|FATAL|PANIC|WARNING|NOTICE|INFO|DEBUG|HINT|STATEMENT|CONTEXT|QUERY|LOCATION): {2}/;
/** Not after a comment mark or a quote, where it would be a SQL file that mentions a log. */
const STDERR_LINE = /^(?:(?!--|\/\*)[^'\n]){0,400}?\b(?:LOG|ERROR|FATAL): {2}/m;
const CSV_LINE = /^"?\d{4}-\d\d-\d\d \d\d:\d\d:\d\d[^,\n]{0,20},[^\n]{0,400}?,"?[0-9a-f]+\.[0-9a-f]+"?,/m;
const JSON_LINE = /^\{.*"error_severity": ?"/m;
const [CSV_SEVERITY, CSV_MESSAGE, CSV_DETAIL] = [11, 13, 14];
const DETECTION_LENGTH = 2 ** 18;

/** Any log_line_prefix will do. The server writes a message and its detail at once, and indents further lines. */
function readStderrLog(text: string): LogEntry[] {
  const entries: LogEntry[] = [];
  let [line, latest] = [1, undefined as LogEntry | undefined];
  for (const record of text.split(/\n(?!\t)/)) {
    const lines = record.split('\n\t');
    const severity = SEVERITY.exec(lines[0]);
    const body = severity ? lines.join('\n').slice(severity.index + severity[0].length) : '';
    if (severity?.[1] === 'DETAIL' && latest) latest.detail = body;
    // log_error_verbosity = verbose puts the SQLSTATE first.
    latest = severity?.[1] === 'LOG' ? { line, message: body.replace(/^00000: /, '') } : undefined;
    if (latest) entries.push(latest);
    line += lines.length;
  }
  return entries;
}

function readCsvLog(text: string, problems: Problem[]): LogEntry[] {
  const entries: LogEntry[] = [];
  let line = 1;
  // Cut at each timestamp, so that a damaged record costs only itself.
  const pieces = text.split(
    /\n(?="?\d{4}-\d\d-\d\d \d\d:\d\d:\d\d[^,\n]{0,20},[^\n]{0,400}?,"?[0-9a-f]+\.[0-9a-f]+"?,)/,
  );
  for (const piece of pieces) {
    let fields: string[] = [];
    try {
      [fields = []] = parse(piece, { to: 1 });
    } catch {
      fields = [];
    }
    if (fields.length <= CSV_DETAIL && piece.trim()) problems.push({ line, reason: 'the csvlog record is incomplete' });
    else if (fields[CSV_SEVERITY] === 'LOG')
      entries.push({ line, message: fields[CSV_MESSAGE], detail: fields[CSV_DETAIL] });
    line += piece.split('\n').length;
  }
  return entries;
}

function readJsonLog(text: string, problems: Problem[]): LogEntry[] {
  return text.split('\n').flatMap((record, i) => {
    if (record.trim() === '') return [];
    try {
      const { error_severity: severity, message, detail } = JSON.parse(record);
      return severity === 'LOG' ? [{ line: i + 1, message: String(message), detail: String(detail ?? '') }] : [];
    } catch {
      problems.push({ line: i + 1, reason: 'the jsonlog record is incomplete' });
      return [];
    }
  });
}

/** The reader for this text, or undefined if it is no log. */
export function logReaderFor(text: string): LogReader | undefined {
  const head = text.slice(0, DETECTION_LENGTH);
  if (JSON_LINE.test(head)) return readJsonLog;
  if (CSV_LINE.test(head)) return readCsvLog;
  return STDERR_LINE.test(head) ? readStderrLog : undefined;
}
