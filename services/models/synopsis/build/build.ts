/** Builds a synopsis: buckets for every join key first, then a sample of every table. */

import type { Key, Table } from '../../../query/schema.js';
import { describeKey } from '../../../query/schema.js';
import type { TableData } from '../../../query/table-data.js';
import { Random } from '../../../support/random.js';
import type { StoredState, TrainingContext } from '../../estimator.js';
import type { Correlation } from '../synopsis.js';
import { COARSE_SAMPLE, MOST_SAMPLED_ROWS, packJoins, packTable, storedState } from '../synopsis.js';
import { Buckets } from './buckets.js';
import type { Side } from './candidates.js';
import { scanCandidates } from './candidates.js';
import { countDegrees, expectedKeys, measureCorrelation } from './degrees.js';
import { groupKeys } from './key-groups.js';
import type { TableSource } from './table-sample.js';
import { sampleTable } from './table-sample.js';

/** These four bound the memory of training, whatever the database's size. */
const POOL_ROWS = 200_000;
const POOL_CELLS = 12e6;
const TRACKED_KEYS = 8e6;
const CANDIDATE_CELLS = 4e6;

const CANDIDATES_PER_ROW = 6;
const FEWEST_ROWS = 64;
const MOST_BUCKETS = 16_384;
/** Roughly what the rows of one bucket take in one table's sample. */
const BYTES_PER_BUCKET = 100;

async function readPools({ schema, data }: TrainingContext): Promise<TableData[]> {
  // A string takes several times the memory of a number.
  const widthOf = ({ columns }: Table): number =>
    columns.reduce((sum, { type }) => sum + (type === 'text' || type === 'uuid' ? 3 : 1), 0);
  const cellsWith = (rows: number): number =>
    schema.tables.reduce((sum, table) => sum + Math.min(table.rows, rows) * widthOf(table), 0);
  let rows = POOL_ROWS;
  while (rows > 1000 && cellsWith(rows) > POOL_CELLS) rows = Math.floor(rows * 0.8);
  const pools: TableData[] = [];
  for (const table of schema.tables.keys()) pools.push(await data.sample(table, rows));
  return pools;
}

async function buildDomains(
  context: TrainingContext,
  groups: Key[][],
  pools: TableData[],
  bytes: number,
): Promise<Buckets[]> {
  const { schema, settings, progress } = context;
  const affordable = bytes / schema.tables.length / BYTES_PER_BUCKET;
  const most = Math.max(1, Math.min(Number(settings.buckets), affordable, MOST_BUCKETS));
  const expected = groups.map((members) => expectedKeys(schema, members));
  const allExpected = expected.reduce((sum, keys) => sum + keys, 0);
  const domains: Buckets[] = [];
  for (const [i, members] of groups.entries()) {
    const room = Math.max(10 * most, (TRACKED_KEYS * expected[i]) / allExpected);
    const degrees = await countDegrees(context, members, room, true);
    domains.push(new Buckets(members, degrees, pools, most));
    progress(
      `Key ${i + 1} of ${groups.length}, ${describeKey(schema, members[0])}: ${degrees.keys.size.toLocaleString('en')} values.`,
    );
  }
  return domains;
}

function sidesOf(table: number, pool: TableData, domains: readonly Buckets[]): Side[] {
  const names = [...pool.columns.keys()];
  return domains.flatMap((buckets, domain) =>
    buckets.members.flatMap((key, member) =>
      key.table === table
        ? [{ domain, member, buckets, positions: key.columns.map((name) => names.indexOf(name)) }]
        : [],
    ),
  );
}

/** The largest sample, up to `wanted` rows, whose bytes stay within the allowance. */
function packWithin(
  source: TableSource,
  wanted: number,
  allowance: number,
  random: Random,
): { packed: Uint8Array; rows: number } {
  for (let rows = wanted; ; ) {
    const packed = packTable(sampleTable(source, rows, random));
    if (packed.length <= allowance || rows <= FEWEST_ROWS) return { packed, rows };
    rows = Math.max(FEWEST_ROWS, Math.floor((0.93 * rows * allowance) / packed.length));
  }
}

export async function buildSynopsis(context: TrainingContext): Promise<StoredState> {
  const { schema, settings, seed, progress } = context;
  // The schema is stored as escaped JSON, with an entry for each table's bytes.
  const header = Buffer.byteLength(JSON.stringify(JSON.stringify(schema))) + 100 * schema.tables.length + 2000;
  let bytes = Number(settings.megabytes) * 1e6 - header;

  const groups = groupKeys(schema);
  const correlations: Correlation[] = [];
  for (const members of groups.correlations) correlations.push(await measureCorrelation(context, members));
  const pools = await readPools(context);
  const domains = await buildDomains(context, groups.domains, pools, bytes);
  const joins = packJoins({ domains: domains.map(({ members, keys }) => ({ members, keys })), correlations });
  bytes -= joins.length;

  // Small tables go first, and leave what they do not need to the large ones.
  const order = [...schema.tables.keys()].sort((a, b) => schema.tables[a].rows - schema.tables[b].rows);
  const tables: Uint8Array[] = [];
  let coarse = 0;
  for (const [done, index] of order.entries()) {
    const { name, rows: tableRows } = schema.tables[index];
    const [pool, random] = [pools[index], new Random(seed, `synopsis ${index}`)];
    const sides = sidesOf(index, pool, domains);
    const allowance = bytes / (order.length - done);
    // Joins take a pass over the sample for each sub-plan, while filters alone are cheap.
    const asked = Number(settings.rows) * (sides.length > 0 ? 1 : 4);
    const wanted = Math.min(
      tableRows,
      Math.max(FEWEST_ROWS, Math.floor(Math.min(asked, allowance, MOST_SAMPLED_ROWS - 5000))),
    );
    const room = Math.max(
      wanted,
      Math.min(CANDIDATES_PER_ROW * wanted, CANDIDATE_CELLS / (pool.columns.size + sides.length)),
    );
    const candidates = await scanCandidates(context, index, pool, sides, room, random);
    const { packed, rows } = packWithin({ tableRows, pool, sides, candidates }, wanted, allowance, random);
    tables[index] = packed;
    bytes -= packed.length;
    if (rows < Math.min(tableRows, COARSE_SAMPLE)) coarse++;
    progress(
      `Table ${done + 1} of ${order.length}, ${name}: ${rows.toLocaleString('en')} of ${tableRows.toLocaleString('en')} rows.`,
    );
  }
  if (coarse > 0) {
    progress(
      `${coarse} tables have small samples. For better counts, raise --set megabytes or rows, or choose tables with --table.`,
    );
  }
  return storedState(joins, tables);
}
