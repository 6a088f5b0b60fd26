/** Reads one table's rows, whole or sampled, a part at a time. */
import pg from 'pg';
import type { TableRead } from '../../models/data-source.js';
import { MOST_READ_CELLS } from '../../models/data-source.js';
import type { Column } from '../../query/schema.js';
import { qualifiedName, quoteName } from '../../query/schema.js';
import type { Random } from '../../support/random.js';
import { copyRows, textReader } from './copy.js';
import { displayName, sqlState } from './failures.js';
import type { Layout, Part, TableName } from './layout.js';
import { lockPart } from './layout.js';
import { RowCollector } from './row-collector.js';
import { inSafeTransaction } from './session.js';

/** No read visits more of a table than this. */
export const DEFAULT_READ_MEGABYTES = 512;
/** Rows that share a page are alike, so a sample visits about a page for each row, and at least this many. */
const FEWEST_SAMPLED_PAGES = 4096;
const UNTRANSLATABLE = ['22P05', '22021'];

export interface ReadLimits {
  /** A larger table is sampled by pages, so that the time to read it stops growing with its size. */
  readonly readMegabytes?: number;
}

/** The share of the table's pages that a read may visit, when it has no use for more than `pages`. */
export function pageShareOf(layout: Layout, { readMegabytes }: ReadLimits, pages = Infinity): number {
  const limit = (readMegabytes ?? DEFAULT_READ_MEGABYTES) * 2 ** 20;
  return Math.min(1, Math.min(limit, Math.max(pages, FEWEST_SAMPLED_PAGES) * layout.pageBytes) / layout.bytes);
}

/** The part's FROM item, sampled if it can be, and the share of its rows that this gives. */
export function samplePages(part: Part, pageShare: number, seed: number): { from: string; share: number } {
  if (part.method !== 'pages' || pageShare >= 1) return { from: part.from, share: 1 };
  // Under one seed, every partition would give the pages of the same numbers, and small ones all or none.
  const repeatable = part.relations.length === 1 ? ` REPEATABLE (${seed})` : '';
  return { from: `${part.from} TABLESAMPLE SYSTEM (${100 * pageShare})${repeatable}`, share: pageShare };
}

/** A COPY of one part. `source` stands between COPY and TO. */
export interface PartRead {
  readonly part: Part;
  readonly source: string;
  /** Statements to run first. */
  readonly settings?: string;
  /** The share of the rows to keep, where the server cannot thin them. */
  readonly keep?: number;
}

export function listColumns(columns: readonly Pick<Column, 'name'>[]): string {
  return columns.map(({ name }) => quoteName(name)).join(', ');
}

/** Adds one part's rows to `collector`, in a transaction of their own. */
export async function collectPart(
  client: pg.Client,
  table: TableName,
  columns: readonly Column[],
  { part, source, settings = '', keep = 1 }: PartRead,
  collector: RowCollector,
  random: Random,
): Promise<void> {
  const copy = (isConverted: boolean): Promise<void> =>
    inSafeTransaction(client, displayName(table), async (inside) => {
      collector.rollBack();
      await lockPart(inside, table, part, columns);
      const results = await inside.query(`SET LOCAL TimeZone = 'UTC'; ${settings}; SHOW server_encoding`);
      const stored: string = (results as unknown as pg.QueryResult[]).slice(-1)[0].rows[0].server_encoding;
      const encoding = isConverted && stored !== 'SQL_ASCII' ? 'UTF8' : stored;
      collector.readText = textReader(encoding);
      await copyRows(inside, `COPY ${source} TO STDOUT (ENCODING ${pg.escapeLiteral(encoding)})`, (row) => {
        if (keep >= 1 || random.next() < keep) collector.add(row);
      });
    });
  await copy(true).catch((error: unknown) => {
    // The server stores bytes that it will not convert, such as 0x81 in WIN1252.
    if (UNTRANSLATABLE.includes(sqlState(error))) return copy(false);
    throw error;
  });
  collector.commit();
}

function planRead(part: Part, columns: readonly Column[], pageShare: number, share: number, random: Random): PartRead {
  const list = listColumns(columns);
  if (part.method === 'copy') return { part, source: `${qualifiedName(part.relations[0])} (${list})`, keep: share };
  const pages = samplePages(part, pageShare, random.below(2 ** 31));
  // Unlike TABLESAMPLE BERNOULLI, this also thins foreign tables, and it can follow a sample of pages.
  const where = share < pages.share ? ` WHERE random() < ${share / pages.share}` : '';
  return { part, source: `(SELECT ${list} FROM ${pages.from}${where})`, settings: `SELECT setseed(${random.next()})` };
}

/** `table.rows` plans the read. The result is a uniform sample even if the table has another size by now. */
export async function readTable(
  client: pg.Client,
  table: TableName & { readonly rows: number },
  layout: Layout,
  request: ReadLimits & { readonly columns: readonly Column[]; readonly mostRows: number; readonly random: Random },
): Promise<TableRead> {
  const { columns, random } = request;
  const wanted = Math.max(1, Math.floor(Math.min(request.mostRows, MOST_READ_CELLS / columns.length)));
  // The server sends a little more than is wanted, and the collector cuts that to size.
  const drawn = wanted + 5 * Math.sqrt(wanted);
  const rowShare = Math.min(1, drawn / Math.max(1, table.rows));
  const pageShare = Math.max(pageShareOf(layout, request, drawn), Math.min(rowShare, pageShareOf(layout, request)));
  const share = Math.min(rowShare, pageShare);

  const collector = new RowCollector(columns, share * table.rows, Math.ceil(1.1 * drawn + 100), random);
  for (const part of layout.parts) {
    await collectPart(client, table, columns, planRead(part, columns, pageShare, share, random), collector, random);
  }
  const cells = collector.finish(wanted);
  const { rows, seen } = collector;
  // The earlier count is better than this sample's estimate, unless chance cannot explain their difference.
  const expected = share * table.rows;
  const agrees = Math.abs(seen - expected) <= 6 * Math.sqrt(expected) + (pageShare < 1 ? 0.1 * expected : 0) + 6;
  const tableRows = share === 1 ? seen : Math.max(rows + 1, agrees ? table.rows : Math.round(seen / share));
  return { rows, tableRows, columns: cells };
}
