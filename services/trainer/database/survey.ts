/** A first look at a table's rows: how many there are, and which of its text columns hold prose. */
import type pg from 'pg';
import type { Column, Table } from '../../query/schema.js';
import { qualifiedName, quoteName } from '../../query/schema.js';
import type { ChosenTable } from './chosen-tables.js';
import { toColumn } from './column-types.js';
import { copyRows } from './copy.js';
import { displayName } from './failures.js';
import type { Layout, Part } from './layout.js';
import { lockPart } from './layout.js';
import { plannerRows } from './planner-rows.js';
import { inSafeTransaction } from './session.js';
import type { ReadLimits } from './table-reader.js';
import { listColumns, pageShareOf, samplePages } from './table-reader.js';

/** Text that averages more bytes than this is prose, which would crowd everything else out of a model. */
const LONGEST_MEAN_TEXT = 200;
const MEASURED_ROWS = 10_000;
/** Enough to estimate a large table's rows to within about 1%, even if half its pages are empty. */
const COUNTED_PAGES = 16_384;
const TAB = 9;
const NULL_CELL = Buffer.from('\\N');

interface PartSurvey {
  readonly rows: number;
  readonly plannedRows: number;
  /** For each text column, the bytes and the number of the values that were measured. */
  readonly lengths: readonly (readonly [bytes: number, values: number])[];
}

interface Request {
  readonly texts: readonly Column[];
  /** How many of the part's first rows to measure. */
  readonly measured: number;
  readonly pageShare: number;
  readonly seed: number;
}

async function surveyBySelect(client: pg.Client, part: Part, request: Request): Promise<PartSurvey> {
  const { texts, measured } = request;
  const pages = samplePages(part, request.pageShare, request.seed);
  const rows = Number((await client.query(`SELECT count(*) FROM ${pages.from}`)).rows[0].count) / pages.share;
  const plannedRows = await plannerRows(client, `FROM ${part.from}`);
  if (texts.length === 0 || measured <= 0 || rows === 0) return { rows, plannedRows, lengths: [] };
  const sizes = texts.map(({ name }, i) => `octet_length(${quoteName(name)}::text) AS c${i}`);
  const totals = texts.map((_, i) => `ARRAY[coalesce(sum(c${i}), 0), count(c${i})]::float8[]`);
  const text = `SELECT ${totals} FROM (SELECT ${sizes} FROM ${part.from} LIMIT ${measured}) head`;
  return { rows, plannedRows, lengths: (await client.query({ text, rowMode: 'array' })).rows[0] };
}

/** For a part on which no query may be planned. COPY must name some column, so `any` stands in if none is text. */
async function surveyByCopy(
  client: pg.Client,
  part: Part,
  { texts, measured }: Request,
  any: Column,
): Promise<PartSurvey> {
  const [relation] = part.relations;
  const lengths = texts.map((): [number, number] => [0, 0]);
  let rows = 0;
  const source = `${qualifiedName(relation)} (${listColumns(texts.length > 0 ? texts : [any])})`;
  const { server_encoding } = (await client.query('SHOW server_encoding')).rows[0];
  await copyRows(client, `COPY ${source} TO STDOUT (ENCODING '${server_encoding}')`, (row) => {
    if (++rows > measured) return;
    let start = 0;
    for (const [i, length] of lengths.entries()) {
      const end = i === lengths.length - 1 ? row.length - 1 : row.indexOf(TAB, start);
      if (NULL_CELL.compare(row, start, end) !== 0) [length[0], length[1]] = [length[0] + end - start, length[1] + 1];
      start = end + 1;
    }
  });
  const pages = relation.bytes / relation.pageBytes;
  const plannedRows = relation.relpages > 0 ? Math.round((relation.tuples / relation.relpages) * pages) : rows;
  return { rows, plannedRows, lengths };
}

function describe(table: ChosenTable, rows: number, isOpaque: (column: Column) => boolean): Table {
  const { schema, name, oid, uniqueKeys } = table;
  const columns = table.columns
    .map((column) => toColumn(column, rows))
    .map((column): Column => (isOpaque(column) ? { ...column, type: 'other' } : column));
  return { schema, name, oid, rows, columns, hiddenColumns: table.hiddenColumns || undefined, uniqueKeys };
}

export async function surveyTable(
  client: pg.Client,
  table: ChosenTable,
  layout: Layout,
  limits: ReadLimits,
): Promise<Table> {
  const needsCopy = layout.parts.some(({ method }) => method === 'copy');
  // COPY refuses a generated column.
  const unreadable = table.columns.flatMap(({ name, isGenerated }) => (needsCopy && isGenerated ? name : []));
  const usable = describe(table, 0, ({ name }) => unreadable.includes(name)).columns.filter(
    ({ type }) => type !== 'other',
  );
  if (table.excludedPart || (needsCopy && usable.length === 0)) {
    const tuples = layout.parts.flatMap(({ relations }) =>
      relations.map((each) => (each.kind === 'p' ? 0 : each.tuples)),
    );
    return describe(table, Math.round(tuples.reduce((sum, rows) => sum + rows, 0)), () => true);
  }

  const texts = usable.filter(({ type }) => type === 'text');
  const pageShare = pageShareOf(layout, limits) < 1 ? pageShareOf(layout, limits, COUNTED_PAGES) : 1;
  const totals = texts.map(() => ({ bytes: 0, values: 0 }));
  let [rows, plannedRows] = [0, 0];
  for (const [seed, part] of layout.parts.entries()) {
    const request = { texts, measured: Math.ceil(MEASURED_ROWS - rows), pageShare, seed };
    const found = await inSafeTransaction(client, displayName(table), async (inside) => {
      await lockPart(inside, table, part, usable);
      return part.method === 'copy'
        ? surveyByCopy(inside, part, request, usable[0])
        : surveyBySelect(inside, part, request);
    });
    rows += found.rows;
    plannedRows += found.plannedRows;
    for (const [i, [bytes, values]] of found.lengths.entries()) {
      totals[i] = { bytes: totals[i].bytes + bytes, values: totals[i].values + values };
    }
  }
  const prose = texts.flatMap(({ name }, i) => (totals[i].bytes > LONGEST_MEAN_TEXT * totals[i].values ? name : []));
  const opaque = [...unreadable, ...prose];
  return { ...describe(table, Math.round(rows), ({ name }) => opaque.includes(name)), plannedRows };
}
