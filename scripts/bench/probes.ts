/**
 * The accuracy and the planning time of probes, on generated filters and groupings.
 *
 *   npx tsx scripts/bench/probes.ts --db URL [--model FILE] [--documents ROWS] [--seed N] [--statements N]
 *     [--counts FILE] [--cold FOLDER] [--list]
 *
 * The server must be able to LOAD 'rowcast'. --documents first makes a table with jsonb, arrays and text in the
 * database. --counts keeps the true counts between runs. --list prints every statement. --cold takes the server's data
 * folder, and drops the tables from the kernel's cache before each first planning; give that server small shared buffers.
 */
import { execFileSync } from 'node:child_process';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { loadModel } from '../../services/models/model.js';
import { formatFigure, formatTable, qError, quantile } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import { DOCUMENTS_SQL, QueryGenerator, readTables } from './probe-queries.js';
import { serveModel, trainModel } from './served-database.js';

const COMMON_SHARE = 0.005;

interface Measurement {
  readonly kind: 'common filters' | 'rare filters' | 'groups';
  readonly nativeError: number;
  readonly probedError: number;
  /** What probes add to a planning, for each table. */
  readonly firstMs: number;
  readonly repeatedMs: number;
}

const { values: flags } = parseArgs({
  options: {
    db: { type: 'string' },
    model: { type: 'string' },
    documents: { type: 'string' },
    seed: { type: 'string', default: '1' },
    statements: { type: 'string', default: '150' },
    counts: { type: 'string' },
    cold: { type: 'string' },
    list: { type: 'boolean' },
  },
});
const url = flags.db;
if (!url) throw new Error('Give the database with --db URL.');

const client = await connect(url);
const trueCounts: Record<string, number> =
  flags.counts && existsSync(flags.counts) ? JSON.parse(readFileSync(flags.counts, 'utf8')) : {};

async function plan(sql: string, mode: string, probes: string): Promise<{ rows: number; ms: number }> {
  await client.query(`SET rowcast.mode = ${mode}; SET rowcast.probes = ${probes}`);
  const [explained] = (await client.query(`EXPLAIN (SUMMARY, FORMAT JSON) ${sql}`)).rows[0]['QUERY PLAN'];
  return { rows: explained.Plan['Plan Rows'], ms: explained['Planning Time'] };
}

async function dropFromKernelCache(folder: string): Promise<void> {
  const { rows } = await client.query(`SELECT pg_relation_filepath(oid) AS path FROM pg_class
    WHERE relnamespace = 'public'::regnamespace AND relkind IN ('r', 'i')`);
  for (const { path } of rows)
    execFileSync('dd', [`if=${join(folder, path)}`, 'iflag=nocache', 'count=0', 'status=none']);
}

async function measure(sql: string, tableRows?: number): Promise<Measurement> {
  const native = await plan(sql, 'off', 'off');
  trueCounts[sql] ??= Number((await client.query(`SELECT count(*) FROM (${sql}) rows`)).rows[0].count);
  await plan(sql, 'on', 'off');
  const unprobed = await plan(sql, 'on', 'off');
  if (flags.cold) await dropFromKernelCache(flags.cold);
  const first = await plan(sql, 'on', 'on');
  const repeated = await plan(sql, 'on', 'on');

  const truth = trueCounts[sql];
  const errorOf = (rows: number): number => qError(rows, truth);
  const tables = sql.includes(' JOIN ') ? 2 : 1;
  if (flags.list)
    console.log([errorOf(first.rows).toFixed(2), truth, first.rows, native.rows, first.ms, sql].join('\t'));
  return {
    kind: tableRows === undefined ? 'groups' : truth >= COMMON_SHARE * tableRows ? 'common filters' : 'rare filters',
    nativeError: errorOf(native.rows),
    probedError: errorOf(first.rows),
    firstMs: (first.ms - unprobed.ms) / tables,
    repeatedMs: (repeated.ms - unprobed.ms) / tables,
  };
}

function summarize(all: readonly Measurement[]): string {
  const rows = (['common filters', 'rare filters', 'groups'] as const).map((kind) => {
    const some = all.filter((measurement) => measurement.kind === kind);
    const at = (field: Exclude<keyof Measurement, 'kind'>, ...shares: number[]): string => {
      const figures = some.map((measurement) => measurement[field]);
      return shares.map((share) => formatFigure(quantile(figures, share))).join(' / ');
    };
    const errors = [at('nativeError', 0.5, 0.9), at('probedError', 0.5, 0.9)];
    const worse = some.filter(({ probedError, nativeError }) => probedError > 2 * nativeError).length;
    return [kind, String(some.length), ...errors, String(worse), at('firstMs', 0.5, 0.9, 0.99), at('repeatedMs', 0.5)];
  });
  const header = [
    '',
    'statements',
    'PostgreSQL p50 / p90',
    'probes p50 / p90',
    'twice as far off',
    'first ms p50 / p90 / p99',
    'repeated ms',
  ];
  return formatTable([header, ...rows]);
}

if (flags.documents) await client.query(DOCUMENTS_SQL(Number(flags.documents)));
await inOpenFolder(async (folder) => {
  const file = flags.model ?? (await trainModel(url, join(folder, 'model')));
  const daemon = await serveModel(file, join(folder, 'daemon.sock'), []);
  try {
    await client.query(
      `LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.timeout = '5s'; SET jit = off`,
    );
    const generator = new QueryGenerator(
      new Random(Number(flags.seed)),
      await readTables(client),
      (await loadModel(file)).schema,
    );
    const measurements: Measurement[] = [];
    for (let i = 0; i < Number(flags.statements); i++) {
      const { table, sql } = generator.filtered();
      measurements.push(await measure(sql, table.rows));
      if (i % 2 === 0) measurements.push(await measure(generator.grouped()));
    }
    console.log(summarize(measurements));
  } finally {
    await Promise.all([daemon.stop(), client.end()]);
    if (flags.counts) writeFileSync(flags.counts, JSON.stringify(trueCounts));
  }
});
