/** Plans statements on a real server with each combination of what the model file and the extension can tell. */
import type pg from 'pg';
import type { Model } from '../../../services/models/model.js';
import { openModel } from '../../../services/models/model.js';
import { readModelFile } from '../../../services/models/model-file.js';
import type { Query, TableRef } from '../../../services/query/query.js';
import { qError } from '../../../services/support/figures.js';
import { Random } from '../../../services/support/random.js';
import { connect } from '../../../services/trainer/database/connection.js';
import { train } from '../../../services/trainer/train.js';
import { startMockDaemon } from '../../bridge/mock-daemon.js';
import { History, JOINS } from './history.js';

const withTables = (change: (table: TableRef) => TableRef) => (query: Query) => ({
  ...query,
  tables: query.tables.map(change),
});

const withoutCounters = withTables((table) => ({
  ...table,
  storage: table.storage?.map(({ writes, ...storage }) => storage),
}));

/** As the request will be once the counters have had their ten seconds. Only right if they have been flushed. */
export const withoutLag = withTables((table) => ({
  ...table,
  storage: table.storage?.map((now) => ({ ...now, writes: now.writes && { ...now.writes, lagging: undefined } })),
}));

const withoutState = withTables(({ storage, pruned, ...table }) => ({
  ...table,
  columns: table.columns?.map(({ skew, ...column }) => column),
}));

const withNamesOnly = withTables(({ alias, schema, name, oid, columns, filters }) => ({
  alias,
  schema,
  name,
  oid,
  columns: columns?.map(({ skew, ...column }) => column),
  filters: filters.map(({ predicate }) => ({ predicate })),
}));

const same = (query: Query): Query => query;

export const SETUPS = {
  current: { hasState: true, request: same },
  'no counters': { hasState: true, request: withoutCounters },
  'older model file': { hasState: false, request: same },
  'older extension': { hasState: true, request: withoutState },
};
export type SetupName = keyof typeof SETUPS;

export interface Measurement {
  readonly from: string;
  readonly truth: number;
  readonly postgres: number;
  readonly rowcast: Readonly<Partial<Record<SetupName, number>>>;
  /** The model's count if it is told nothing of the present. */
  readonly blind: number;
  readonly request?: Query;
}

/** How many times PostgreSQL's q-error Rowcast's is. */
export function regretOf({ truth, postgres, rowcast }: Measurement, setup: SetupName): number {
  return qError(rowcast[setup] ?? Number.NaN, truth) / qError(postgres, truth);
}

/** The model, and the same model as a release that recorded no state would have written it. */
export async function openModels(path: string): Promise<{ withState: Model; withoutState: Model }> {
  const file = await readModelFile(path);
  const schema = { ...file.schema, tables: file.schema.tables.map(({ state, ...table }) => table) };
  return { withState: await openModel(file, path), withoutState: await openModel({ ...file, schema }, path) };
}

async function plannedRows(client: pg.Client, from: string): Promise<number> {
  const { rows } = await client.query(`EXPLAIN (FORMAT JSON) SELECT FROM ${from}`);
  return rows[0]['QUERY PLAN'][0].Plan['Plan Rows'];
}

/** A session and a daemon for each setup. Probes are off, so that only the model's counts are measured. */
export async function openPlanners(url: string, modelPath: string, adjust = same) {
  const models = await openModels(modelPath);
  const native = await connect(url);
  await native.query('SET max_parallel_workers_per_gather = 0; SET jit = off');
  const planners = await Promise.all(
    Object.entries(SETUPS).map(async ([name, { hasState, request }]) => {
      const model = hasState ? models.withState : models.withoutState;
      const daemon = await startMockDaemon((query) => model.estimate(request(adjust(query))));
      const client = await connect(url);
      await client.query(`LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.timeout = '20s';
        SET rowcast.mode = on; SET rowcast.probes = off; SET max_parallel_workers_per_gather = 0; SET jit = off`);
      return { name, daemon, client };
    }),
  );
  return {
    async measure(from: string, knownTruth?: number): Promise<Measurement> {
      const truth = knownTruth ?? Number((await native.query(`SELECT count(*) FROM ${from}`)).rows[0].count);
      const rowcast: Record<string, number> = {};
      for (const { name, client } of planners) rowcast[name] = await plannedRows(client, from);
      const [request] = planners.map(({ daemon }) => daemon.requests.splice(0).at(-1));
      const postgres = await plannedRows(native, from);
      const blind = request ? models.withState.rows(withNamesOnly(request)) : postgres;
      return { from, truth, postgres, rowcast, blind, request };
    },
    async close(): Promise<void> {
      await native.end();
      for (const { client, daemon } of planners) await client.end().then(() => daemon.stop());
    },
  };
}

export interface HistoryOptions {
  readonly seed: number;
  /** The rows of the largest table. */
  readonly orders: number;
  readonly steps: number;
  /** After each step. */
  readonly queries: number;
  readonly kind?: string;
}

/** Fills the empty database at `url`, trains, and measures random queries after each step of a random history. */
export async function measureHistory(url: string, modelPath: string, options: HistoryOptions): Promise<Measurement[]> {
  const writer = await connect(url);
  const history = new History(writer, new Random(options.seed), options.orders);
  await history.create();
  await train({ db: url, out: modelPath, kind: options.kind, joins: JOINS, inferJoins: false });
  const planners = await openPlanners(url, modelPath);
  const measurements: Measurement[] = [];
  for (let step = 0; step < options.steps; step++) {
    await history.step();
    for (const from of await history.queries(options.queries)) measurements.push(await planners.measure(from));
  }
  await Promise.all([planners.close(), writer.end()]);
  return measurements;
}
