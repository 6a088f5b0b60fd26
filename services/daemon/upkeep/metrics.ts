/** The request path only adds to plain numbers. They become Prometheus's series when it asks. */
import type { Metric } from 'prom-client';
import { Counter, Gauge, Histogram, Registry } from 'prom-client';
import type { GuardStatus } from '../../guard/status.js';
import type { Model } from '../../models/model.js';
import type { DeclineReason } from '../../query/query.js';
import type { Table } from '../../query/schema.js';
import { packageVersion } from '../../support/package-files.js';
import type { Dispatcher } from '../answering/dispatcher.js';
import type { Reply } from '../answering/reply.js';
import { REFUSALS } from '../answering/reply.js';
import type { TableFreshness, TrackedTable } from './freshness.js';
import { FreshnessTracker } from './freshness.js';
import { guardSeries } from './guard-metrics.js';

const BUCKETS = [0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1];

type Tally = Record<string, number>;
type Sample = readonly [labels: Record<string, string>, value: number];

const one = (value: number): Sample[] => [[{}, value]];

const samplesOf = (tally: Tally, label: string): Sample[] =>
  Object.entries(tally).map(([key, count]) => [{ [label]: key }, count]);

/** Two clusters may each have a database of one name. */
function labelsOf({ schema: { database } }: Model): Record<string, string> {
  return { database: database.name, system: database.system ?? '' };
}

/** Against the nearer of the true size and the planner's guess at training, since a guess that stayed is no drift. */
function driftOf({ rows, plannedRows = rows }: Table, tuples: number): number {
  const [a, b] = [rows, plannedRows].map((size) => Math.max(tuples, 1) / Math.max(size, 1));
  return Math.abs(Math.log(a)) < Math.abs(Math.log(b)) ? a : b;
}

export class Metrics {
  /** Series start at zero, so that a rate sees their first event. */
  readonly reloads = { ok: 0, failed: 0 };
  /** How many model files hold something other than what is being served. */
  failingFiles = 0;
  connections = 0;
  /** Written by the refresher. `behindSince` is when the oldest change that no model holds yet became known. */
  readonly refresh = {
    runs: { unchanged: 0, refreshed: 0, trained: 0, failed: 0 },
    cpuSeconds: 0,
    serverSeconds: 0,
    /** By database: the checks' time, the trainer's CPU time and its statements' time, since the daemon started. */
    secondsByDatabase: new Map<string, number>(),
    failing: 0,
    behindSince: undefined as number | undefined,
  };
  readonly #results: Tally = Object.fromEntries(['ok', ...REFUSALS].map((result) => [result, 0]));
  readonly #declines: Record<DeclineReason, number> = {
    other_database: 0,
    unknown_table: 0,
    recreated_table: 0,
    changed_column: 0,
    empty_at_training: 0,
    stale_table: 0,
    too_many_subplans: 0,
  };
  #subplans = 0;
  #negatives = 0;
  #cacheHits = 0;
  #hasAnsweredSql = false;
  readonly #freshness: FreshnessTracker;
  readonly #registry = new Registry();
  readonly #duration: Histogram;

  constructor(dispatcher: Dispatcher, guard: GuardStatus) {
    this.#freshness = new FreshnessTracker(() => dispatcher.models);
    this.#duration = new Histogram({
      name: 'rowcast_request_duration_seconds',
      help: "Time from a request's body being read to its reply being written.",
      buckets: BUCKETS,
      registers: [this.#registry],
    });
    const perModel = (sample: (model: Model) => Sample[]) => () =>
      dispatcher.models.flatMap((model) =>
        sample(model).map(([labels, value]): Sample => [{ ...labelsOf(model), ...labels }, value]),
      );
    const model = ['database', 'system'];
    this.#add('rowcast_requests_total', 'Requests for estimates or hints, and refusals on any route.', ['result'], () =>
      samplesOf(this.#results, 'result'),
    );
    this.#add('rowcast_subplans_total', 'Sub-plans that were given a count.', [], () => one(this.#subplans));
    this.#add('rowcast_declines_total', 'Replies that left counts to PostgreSQL.', ['reason'], () =>
      samplesOf(this.#declines, 'reason'),
    );
    this.#add('rowcast_negative_estimates_total', 'Negative sums that became one row.', [], () => one(this.#negatives));
    this.#add('rowcast_cache_hits_total', 'Requests answered from the reply cache.', [], () => one(this.#cacheHits));
    this.#add('rowcast_model_reloads_total', 'Attempts to load a changed model file.', ['result'], () =>
      samplesOf(this.reloads, 'result'),
    );
    this.#add('rowcast_model_files_failing', 'Model files that cannot be loaded as they now are.', [], () =>
      one(this.failingFiles),
    );
    this.#add('rowcast_models', 'Models being served.', [], () => one(dispatcher.models.length));
    this.#add('rowcast_connections', 'Open client connections.', [], () => one(this.connections));
    // prom-client's default metrics would wake the process every 10 ms to time its event loop.
    this.#add('process_resident_memory_bytes', 'Resident memory.', [], () => one(process.memoryUsage.rss()));
    this.#add('process_cpu_seconds_total', 'User and system CPU time.', [], () => {
      const { user, system } = process.cpuUsage();
      return one((user + system) / 1e6);
    });
    this.#add('rowcast_build_info', "The daemon's version.", ['version'], () => [[{ version: packageVersion() }, 1]]);
    this.#add(
      'rowcast_model_info',
      'The model being served for each database.',
      [...model, 'kind', 'checksum'],
      perModel(({ kind, checksum }) => [[{ kind, checksum }, 1]]),
    );
    this.#add(
      'rowcast_model_age_seconds',
      'Time since the model was trained.',
      model,
      perModel(({ trainedAt }) => one((Date.now() - Date.parse(trainedAt)) / 1000)),
    );
    this.#addTableSeries(perModel);
    this.#addRefreshSeries();
    for (const series of guardSeries(guard)) this.#add(...series);
  }

  #addTableSeries(perModel: (sample: (model: Model) => Sample[]) => () => Sample[]): void {
    const labels = ['database', 'system', 'schema', 'table'];
    const perTable = (sample: (tracked: TrackedTable, table: Table) => Sample[]): (() => Sample[]) =>
      perModel((model) =>
        this.#freshness.tablesOf(model).flatMap((tracked) => {
          const table = model.schema.tables[tracked.worst.table];
          const names = { schema: table.schema, table: table.name };
          return sample(tracked, table).map(([own, value]): Sample => [{ ...names, ...own }, value]);
        }),
      );
    this.#add(
      'rowcast_table_drift_ratio',
      "A table's size in the latest request over its size at training.",
      labels,
      perTable(({ tuples }, table) => one(driftOf(table, tuples))),
    );
    this.#add(
      'rowcast_table_changed_ratio',
      "The share of a table's rows that has changed since training.",
      labels,
      perTable(({ worst }) => one(worst.share)),
    );
    this.#add(
      'rowcast_table_stale',
      '1 for each reason why a table is stale. A table that is not stale has no series.',
      [...labels, 'reason'],
      perTable(({ worst }) => (worst.stale ? worst.reasons.map((reason): Sample => [{ reason }, 1]) : [])),
    );
  }

  #addRefreshSeries(): void {
    const { refresh } = this;
    this.#add('rowcast_refreshes_total', 'Runs of the trainer under --db.', ['result'], () =>
      samplesOf(refresh.runs, 'result'),
    );
    this.#add('rowcast_refresh_cpu_seconds_total', "CPU time of the trainer's process.", [], () =>
      one(refresh.cpuSeconds),
    );
    this.#add('rowcast_refresh_server_seconds_total', "Time that the trainer's statements ran on the server.", [], () =>
      one(refresh.serverSeconds),
    );
    this.#add('rowcast_refresh_failing', 'Databases whose last check or refresh failed.', [], () =>
      one(refresh.failing),
    );
    this.#add(
      'rowcast_refresh_lag_seconds',
      'How long the oldest change that no model holds yet has been known.',
      [],
      () => one(refresh.behindSince === undefined ? 0 : (Date.now() - refresh.behindSince) / 1000),
    );
  }

  #add(name: string, help: string, labelNames: string[], samples: () => Sample[]): void {
    const options = { name, help, labelNames, registers: [this.#registry], collect: () => fill() };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
    const fill = (): void => {
      metric.reset();
      for (const [labels, value] of samples()) metric.inc(labels, value);
    };
  }

  register(metrics: readonly Metric[]): void {
    for (const metric of metrics) this.#registry.registerMetric(metric);
  }

  /** Each table that the planner has asked about since its model was loaded. */
  freshness(): TableFreshness[] {
    return this.#freshness.all();
  }

  /** The OIDs of the tables that statements have used since the model was loaded. A request in SQL may use any. */
  usedTables(model: Model): number[] {
    const { tables } = model.schema;
    if (this.#hasAnsweredSql) return tables.map(({ oid }) => oid);
    return this.#freshness.tablesOf(model).flatMap(({ isUsed, worst }) => (isUsed ? tables[worst.table].oid : []));
  }

  record(outcome: Reply, milliseconds?: number): void {
    this.#results[outcome.refusal ?? 'ok']++;
    if (milliseconds !== undefined) this.#duration.observe(milliseconds / 1000);
    this.#subplans += outcome.subplans ?? 0;
    this.#negatives += outcome.negatives ?? 0;
    if (outcome.cached) this.#cacheHits++;
    for (const reason of outcome.declined ?? []) if (reason in this.#declines) this.#declines[reason]++;
    if (outcome.model && outcome.sightings) this.#freshness.record(outcome.model, outcome.sightings);
    else if (outcome.subplans) this.#hasAnsweredSql = true;
  }

  async render(): Promise<{ contentType: string; text: string }> {
    return { contentType: this.#registry.contentType, text: await this.#registry.metrics() };
  }
}
