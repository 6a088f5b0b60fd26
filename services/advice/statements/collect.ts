/** Gathers a workload's calls by shape: statements that differ only in their constants are one statement. */
import { parse as parseCsv } from 'csv-parse/sync';
import type { Node } from 'libpg-query';
import { quoteName } from '../../query/schema.js';
import { readWorkload } from '../../query/workload/read.js';
import { recordedQueries, withoutPrepare } from '../../query/workload/recorded.js';
import { findHeader } from '../../query/workload/statements-csv.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import { decodeTextFile } from '../../support/text-file.js';
import type { Skipped } from '../advice.js';
import type { ServerFacts } from '../server/facts.js';
import { OWN_MARK } from '../server/give-way.js';
import type { Sandbox } from '../server/sandbox.js';
import { isSetback } from '../server/sandbox.js';
import { findAll, parseOne, treeKey, writeExpression, writeSelect, writeStatement } from '../sql/tree.js';

export interface Occurrence {
  readonly sql: string;
  readonly line?: number;
  /** The arguments of EXECUTE, and the types that its PREPARE declared. */
  readonly executed?: { readonly values: readonly string[]; readonly types: readonly string[] };
}

export interface Recorded {
  readonly calls: number;
  readonly totalMs?: number;
  readonly queryId?: string;
}

export interface Shape {
  readonly occurrences: Occurrence[];
  calls: number;
  /** What pg_stat_statements recorded for all the calls. */
  totalMs?: number;
  queryId?: string;
}

export interface Collected {
  readonly shapes: Shape[];
  readonly skipped: Skipped[];
  readonly notes: string[];
}

const QUERIES = ['SelectStmt', 'UpdateStmt', 'DeleteStmt', 'InsertStmt', 'MergeStmt'];
const MOST_RECORDED = 500;

function shapeKey(tree: Node): string {
  const isValue = (part: object): boolean => 'A_Const' in part || 'ParamRef' in part;
  const isValueList = (part: object): boolean => Array.isArray(part) && part.length > 0 && part.every(isValue);
  return treeKey(tree, (part) => (isValue(part) || isValueList(part) ? '?' : part));
}

/** The query inside a cursor, a COPY or a CREATE TABLE AS. */
function wrappedQuery(tree: Node): Node | undefined {
  if ('DeclareCursorStmt' in tree) return tree.DeclareCursorStmt.query;
  if ('CreateTableAsStmt' in tree) return tree.CreateTableAsStmt.query;
  return 'CopyStmt' in tree ? tree.CopyStmt.query : undefined;
}

class Collector implements Collected {
  readonly skipped: Skipped[] = [];
  readonly notes: string[] = [];
  private readonly byKey = new Map<string, Shape>();
  private readonly prepared = new Map<string | undefined, { sql: string; types: string[] }>();

  get shapes(): Shape[] {
    return [...this.byKey.values()];
  }

  add(occurrence: Occurrence, recorded: Recorded = { calls: 1 }): void {
    try {
      this.addParsed(parseOne(occurrence.sql), occurrence, recorded);
    } catch (error) {
      if (!(error instanceof RowcastError)) throw error;
      this.skipped.push({ sql: occurrence.sql, line: occurrence.line, reason: messageOf(error) });
    }
  }

  private addParsed(tree: Node, occurrence: Occurrence, recorded: Recorded): void {
    const [{ line }, wrapped] = [occurrence, wrappedQuery(tree)];
    if (wrapped) this.add({ sql: writeStatement(wrapped), line }, recorded);
    else if ('PrepareStmt' in tree) {
      const types = findAll(tree.PrepareStmt.argtypes, 'TypeName').map(({ TypeName: typeName }) => {
        const cast = writeSelect({ whereClause: { TypeCast: { arg: { A_Const: { isnull: true } }, typeName } } });
        return cast.replace(/^SELECT\s+WHERE\s+(?:NULL::(.*)|CAST\(NULL AS (.*)\))$/s, '$1$2');
      });
      this.prepared.set(tree.PrepareStmt.name, { sql: withoutPrepare(occurrence.sql), types });
    } else if ('ExecuteStmt' in tree) {
      const { name, params = [] } = tree.ExecuteStmt;
      const prepared = this.prepared.get(name);
      if (!prepared) throw new RowcastError(`the workload has no PREPARE for ${name} before this line`);
      this.add({ sql: prepared.sql, line, executed: { values: params.map(writeExpression), types: prepared.types } });
    } else if ('VariableSetStmt' in tree) {
      const note =
        "The workload's SET statements were passed over. Give settings with PGOPTIONS, such as '-c search_path=shop'.";
      if (!this.notes.includes(note)) this.notes.push(note);
    } else if (QUERIES.some((tag) => tag in tree)) {
      const isPlainInsert = 'InsertStmt' in tree && findAll(tree, 'RangeVar').length === 0;
      if (!isPlainInsert) this.count(`${!!occurrence.executed} ${shapeKey(tree)}`, occurrence, recorded);
    } else if (!('TransactionStmt' in tree || 'DeallocateStmt' in tree)) throw new RowcastError('it is not a query');
  }

  private count(key: string, occurrence: Occurrence, { calls, totalMs, queryId }: Recorded): void {
    const shape = this.byKey.get(key) ?? { occurrences: [], calls: 0, queryId };
    this.byKey.set(key, shape);
    shape.occurrences.push(occurrence);
    shape.calls += calls;
    if (totalMs !== undefined) shape.totalMs = (shape.totalMs ?? 0) + totalMs;
  }

  /** A PREPARE that nothing executes is a statement whose values are to be drawn. */
  finish(): Collected {
    const executed = new Set(this.shapes.flatMap(({ occurrences }) => occurrences.map(({ sql }) => sql)));
    for (const { sql } of this.prepared.values()) if (!executed.has(sql)) this.add({ sql });
    return this;
  }
}

/** As a spreadsheet may have saved it: 1234.5, 1,234.5, 1.234,5 or 1 234,5. The last mark is the decimal one. */
function figureIn(cell: string): number | undefined {
  const figure = Number(cell.replace(/[\s']|[,.](?=.*[,.])/g, '').replace(',', '.'));
  return figure > 0 && Number.isFinite(figure) ? figure : undefined;
}

/** The calls and times in an export of pg_stat_statements, which the workload reader leaves out. */
async function recordedInFile(path: string): Promise<Map<string, Recorded[]>> {
  const { text } = await decodeTextFile(path);
  const header = findHeader(text);
  const recorded = new Map<string, Recorded[]>();
  if (!header?.names.includes('calls') || header.isAligned) return recorded;
  const { names, delimiter, line } = header;
  const columns = names.map((name) => name.replaceAll(' ', '_'));
  const options = {
    delimiter,
    from_line: line + 1,
    relax_column_count: true,
    relax_quotes: true,
    skip_records_with_error: true,
  };
  for (const cells of parseCsv(text, options) as string[][]) {
    const cell = (name: string): string => (cells[columns.indexOf(name)] ?? '').normalize('NFKC');
    const calls = figureIn(cell('calls').replace(/[,.](?=\d{3}\b)/g, ''));
    const totalMs = figureIn(cell('total_exec_time') || cell('total_time'));
    for (const { sql } of recordedQueries(withoutPrepare(cells[names.indexOf('query')] ?? ''), 1)) {
      recorded.set(sql, [...(recorded.get(sql) ?? []), { calls: calls ?? 1, totalMs }]);
    }
  }
  return recorded;
}

export async function collectFromFile(path: string): Promise<Collected> {
  const { statements, problems } = await readWorkload(path);
  const recorded = await recordedInFile(path);
  const collector = new Collector();
  for (const { line, reason } of problems) collector.skipped.push({ sql: '', line, reason });
  for (const { sql, line } of statements) collector.add({ sql, line }, recorded.get(sql)?.shift());
  return collector.finish();
}

/** The statements that took longest in this database. Throws a RowcastError that says what is lacking. */
export async function collectFromServer(sandbox: Sandbox, { extensions }: ServerFacts): Promise<Collected> {
  const otherwise = 'or name a file of statements with --workload';
  if (!extensions.pg_stat_statements) {
    throw new RowcastError(
      `pg_stat_statements is not installed in this database. Run CREATE EXTENSION pg_stat_statements, ${otherwise}.`,
    );
  }
  // The column for the time was renamed in version 1.8, and an upgraded server may still have the older view.
  const sql = `
    SELECT query, queryid::text AS "queryId", calls::float8,
      coalesce(to_jsonb(s) ->> 'total_exec_time', to_jsonb(s) ->> 'total_time')::float8 AS "totalMs"
    FROM ${quoteName(extensions.pg_stat_statements)}.pg_stat_statements s
    WHERE dbid = (SELECT oid FROM pg_database WHERE datname = current_database()) AND calls > 0
      AND coalesce(to_jsonb(s) ->> 'toplevel', 'true')::bool AND strpos(query, $1) = 0
      AND query !~* '^\\s*(explain|set|savepoint|rollback|release|analyze|alter|create|prepare rowcast_advise)'
    ORDER BY 4 DESC LIMIT ${MOST_RECORDED}`;
  const rows = await sandbox.catalog<Recorded & { query: string }>(sql, [OWN_MARK]).catch((error) => {
    if (!isSetback(error)) throw error;
    throw new RowcastError(`Cannot read pg_stat_statements: ${error.message}. Mend that, ${otherwise}.`);
  });
  const collector = new Collector();
  const hidden = rows.filter(({ queryId }) => queryId === null).length;
  if (hidden > 0) {
    collector.notes.push(
      `pg_stat_statements hides ${hidden} statements of other roles. Grant this role pg_read_all_stats to see them.`,
    );
  }
  for (const { query, ...recorded } of rows) {
    for (const { sql } of recordedQueries(withoutPrepare(query), 1)) collector.add({ sql }, recorded);
  }
  return collector;
}
