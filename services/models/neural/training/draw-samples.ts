/** Reads a large sample of each table, and keeps its axes and a few of its rows. */

import type { ColumnData, TableData } from '../../../query/table-data.js';
import { Random } from '../../../support/random.js';
import type { TrainingContext } from '../../estimator.js';
import type { Segment } from '../features/bitsets.js';
import type { SampleParts } from '../features/sample.js';
import type { Vocabulary } from '../features/space.js';
import type { NeuralSettings } from '../settings.js';
import type { Fanout } from './fanouts.js';
import { drawFanouts } from './fanouts.js';
import type { KeyedRows } from './keyed-rows.js';
import { drawKeyedRows } from './keyed-rows.js';
import { thinColumn } from './thin-column.js';
import type { UsedShape } from './vocabulary.js';

/** The prior depends on rare rows with many partners. Axes alone need fewer. */
const MOST_READ_ROWS = { withPrior: 131_072, without: 32_768 };
/** Cells over all tables. A wide schema gets fewer rows of each, which bounds memory and the model file. */
const MOST_READ_CELLS = 10_000_000;
const MOST_KEPT_CELLS = 1_500_000;
const MOST_READ_CHARACTERS = 50_000_000;
/** Text this long on average is prose. It is not kept, and PostgreSQL judges its filters. */
const LONGEST_TEXT = 200;
const PROBED_ROWS = 200;

function meanLength({ column, values }: ColumnData): number {
  if (column.type !== 'text') return 0;
  return values.reduce((sum: number, value) => sum + String(value).length, 0) / Math.max(1, values.length);
}

async function readTable({ schema, data }: TrainingContext, table: number, wanted: number): Promise<TableData> {
  const { rows, columns } = schema.tables[table];
  let affordable = wanted;
  if (rows > 10 * PROBED_ROWS && columns.some(({ type }) => type === 'text')) {
    const probe = [...(await data.sample(table, PROBED_ROWS)).columns.values()];
    affordable = Math.ceil(MOST_READ_CHARACTERS / probe.reduce((sum, column) => sum + meanLength(column), 1));
  }
  const sample = await data.sample(table, Math.min(wanted, affordable));
  return {
    rows: sample.rows,
    columns: new Map([...sample.columns].filter(([, each]) => meanLength(each) <= LONGEST_TEXT)),
  };
}

function assemble(
  large: TableData,
  tableRows: number,
  drawn: { uniform: readonly number[]; fanouts: readonly Fanout[]; keyed: readonly KeyedRows[] },
): SampleParts {
  const rows: number[] = [];
  const append = (more: readonly number[]): Segment => {
    const start = rows.length;
    for (let i = 0; i < more.length || i % 32 > 0; i++) rows.push(more[i] ?? -1);
    return { start, rows: more.length };
  };
  const uniform = append(drawn.uniform);
  const fanouts = drawn.fanouts.map((fanout) => ({ ...append(fanout.rows), links: fanout.links }));
  const keyed = drawn.keyed.map((each) => ({ ...append(each.rows), column: each.column }));
  const thinned = [...large.columns].map(([name, column]) => ({ name, ...thinColumn(column, rows, tableRows) }));
  return {
    data: { rows: rows.length, columns: new Map(thinned.map(({ name, data }) => [name, data])) },
    shares: new Map(thinned.map(({ name, shares }) => [name, shares])),
    uniform,
    fanouts,
    keyed,
  };
}

export async function drawSamples(
  context: TrainingContext,
  settings: NeuralSettings,
  vocabulary: Vocabulary,
  shapes: readonly UsedShape[],
): Promise<SampleParts[]> {
  const { tables } = context.schema;
  const random = new Random(context.seed, 'neural samples');
  const width = tables.reduce((sum, table) => sum + table.columns.length, 1);
  const wanted = settings.prior ? MOST_READ_ROWS.withPrior : MOST_READ_ROWS.without;
  const read = Math.min(wanted, Math.max(512, Math.floor(MOST_READ_CELLS / width)));
  const kept = Math.min(settings.sampleRows, Math.max(128, Math.floor(MOST_KEPT_CELLS / width)));
  const fanoutRows = settings.prior ? Math.ceil((settings.fanoutRows * kept) / settings.sampleRows) : 0;

  const large: TableData[] = [];
  for (const table of tables.keys()) large.push(await readTable(context, table, read));
  const keyed = drawKeyedRows(large, settings.joinBitmaps ? vocabulary.domains : [], random);
  const fanouts = await drawFanouts(context, large, shapes, fanoutRows, random);
  return large.map((sample, table) => {
    const uniform = random.shuffled([...new Array(sample.rows).keys()]).slice(0, kept);
    return assemble(sample, tables[table].rows, { uniform, fanouts: fanouts[table], keyed: keyed[table] });
  });
}
