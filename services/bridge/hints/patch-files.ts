/** The files of the patched PostgreSQL 13.1 of End-to-End-CardEst-Benchmark (Han et al., VLDB 2022). */
import { RowcastError } from '../../support/errors.js';

/** The patch reads counts into an array of this size, and does not check for its end. */
export const MAX_PATCH_COUNTS = 10_000;

export interface NumberedLine {
  readonly line: number;
  readonly text: string;
}

/** One estimate that the patched planner asked for. */
export interface PatchRecord {
  readonly line: number;
  /** Which of the statements that have records it belongs to, from 0. */
  readonly statement: number;
  readonly aliases: readonly string[];
}

const NUMBER = /^[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?$/i;

function filledLines(text: string): NumberedLine[] {
  const lines = text.split('\n').map((line, i) => ({ line: i + 1, text: line.trim() }));
  return lines.filter((line) => line.text !== '');
}

/** Whether this is what the server itself prints, and not the SQL that the benchmark's scripts make of that. */
export function isRecordFile(text: string): boolean {
  return /^\s*query: \d/.test(text);
}

/** single_tbl_est_record.txt or join_est_record_job.txt. Its numbering starts again at 0 with each statement. */
export function parseRecords(text: string): PatchRecord[] {
  const records: { line: number; statement: number; aliases: string[] }[] = [];
  for (const { line, text: entry } of filledLines(text)) {
    const [last, number] = [records.at(-1), /^query: (\d+)$/.exec(entry)?.[1]];
    if (number) records.push({ line, statement: last ? last.statement + Number(number === '0') : 0, aliases: [] });
    else last?.aliases.push(...(/^RELOPTINFO \((.*)\): rows=/.exec(entry)?.[1].split(' ') ?? []));
  }
  return records;
}

/** One statement a line. Fields joined to it by `||`, its query's number and its true count, are dropped. */
export function parseSubQueries(text: string): NumberedLine[] {
  const withoutFields = (sql: string): string => {
    const end = sql.lastIndexOf(';');
    return (end >= 0 && /^;[\s|\d.e+-]*$/i.test(sql.slice(end)) ? sql.slice(0, end) : sql).replace(/^[\d.]+\|\|/, '');
  };
  return filledLines(text)
    .filter(({ text: sql }) => !sql.startsWith('--'))
    .map(({ line, text: sql }) => ({ line, text: withoutFields(sql) }));
}

/** As in the patch, any white space parts two counts, and a count under one row is one. */
export function parseCounts(text: string, path: string): number[] {
  return filledLines(text).flatMap(({ line, text: counts }) =>
    counts.split(/\s+/).map((count) => {
      if (NUMBER.test(count) && Number(count) <= 1e100) return Math.max(Number(count), 1);
      throw new RowcastError(
        `${path}, line ${line}: "${count.slice(0, 40)}" is not a count. Give one plain number a line, such as 1234.5.`,
      );
    }),
  );
}
