import { isRecordFile, parseRecords, parseSubQueries } from '../../bridge/hints/patch-files.js';
import type { Query, TableSet } from '../../query/query.js';
import { allTables } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { loadParser, sqlToQuery } from '../../query/sql/parse.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import { readTextFile } from '../../support/text-file.js';
import { parseWorkload } from '../../trainer/workload-queries.js';

export interface SubQuery {
  readonly query: Query;
  readonly set: TableSet;
}

/** Counts go by position, so one line that is skipped would shift every later one. */
function refuse(path: string, line: number, reason: string): never {
  throw new RowcastError(`${path}, line ${line}: ${reason}. Counts go by position, so no line can be skipped.`);
}

function fromSql(path: string, text: string, schema: Schema): SubQuery[] {
  return parseSubQueries(text).map(({ line, text: sql }) => {
    try {
      const query = sqlToQuery(sql, schema);
      return { query, set: allTables(query) };
    } catch (error) {
      if (!(error instanceof RowcastError)) throw error;
      return refuse(path, line, error.message);
    }
  });
}

async function fromRecords(path: string, text: string, workload: string, schema: Schema): Promise<SubQuery[]> {
  const records = parseRecords(text);
  const parsed = await parseWorkload(workload, schema);
  // A statement of one table prints no join.
  const least = records[0].aliases.length > 1 ? 2 : 1;
  const queries = parsed
    .map(({ query, line, reason }) => query ?? refuse(workload, line, reason))
    .filter((query) => query.tables.length >= least);
  const recorded = records[records.length - 1].statement + 1;
  if (recorded !== queries.length) {
    throw new RowcastError(
      `${path} has records of ${recorded} statements, and ${workload} has ${queries.length} that print any. ` +
        'Remove the file, and print it again from this workload with SET query_no = 0 after each statement.',
    );
  }
  return records.map(({ line, statement, aliases }) => {
    const query = queries[statement];
    const positions = aliases.map((alias) => query.tables.findIndex((table) => table.alias === alias));
    if (positions.length === 0 || positions.includes(-1)) {
      refuse(path, line, `(${aliases.join(' ')}) are not tables of the matching statement in ${workload}`);
    }
    return { query, set: positions.reduce((set, position) => set | (1 << position), 0) };
  });
}

/** The sub-plans that a count file has counts for, in order. The server's records need the workload that printed them. */
export async function readSubQueries(path: string, workload: string | undefined, schema: Schema): Promise<SubQuery[]> {
  const [text] = await Promise.all([readTextFile(path), loadParser()]);
  if (isRecordFile(text)) {
    if (workload) return fromRecords(path, text, workload, schema);
    throw new UsageError(`${path} names tables only. Add --workload FILE, with the statements that printed it.`);
  }
  const subQueries = fromSql(path, text, schema);
  if (subQueries.length === 0) throw new RowcastError(`${path} holds no sub-query. Give one statement a line.`);
  return subQueries;
}
