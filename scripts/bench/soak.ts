/**
 * Runs an application under `rowcast enable` alone, through writes, a new partition, a migration and a restart of each
 * part. Every read runs twice with the same constants, in random order: in a session as `enable` left it, and in one
 * with rowcast.mode = off. It exits 1 if a statement fails or two results differ.
 *
 *   npm run build && npx tsx scripts/bench/soak.ts [--minutes 20] [--rate 5]
 */
import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual, parseArgs, promisify } from 'node:util';
import type pg from 'pg';
import { pathsOf } from '../../services/operations/enable/journal.js';
import { formatFigure, formatTable, quantile } from '../../services/support/figures.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { packagePath } from '../../services/support/package-files.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import type { PrivateServer } from '../../test/operations/enable/private-server.js';
import { copyInstallation, startPrivateServer } from '../../test/operations/enable/private-server.js';
import type { Statement } from './soak-app.js';
import { LAST_DAY, MIGRATION, NEW_PARTITION, READS, SCHEMA, TENANTS, WRITES } from './soak-app.js';
import { cpuMilliseconds, cpuSeconds, megabytes, processesOf, readMetrics } from './soak-watch.js';

const { values: flags } = parseArgs({
  options: { minutes: { type: 'string', default: '20' }, rate: { type: 'string', default: '5' } },
});
const TOTAL_MS = Number(flags.minutes) * 60_000;
/** The share of the run after which statements should have settled. The last event comes before it. */
const SETTLED_FROM = 0.7;
const MEMORY_SAMPLES = 20;
const WORST_CALLS = 5;
const SLOW_PAIR_MS = 200;
const ANALYZED_WITHIN = `SELECT FROM pg_stat_user_tables WHERE last_autoanalyze > now() - $1 * interval '1 ms'`;
const COORDINATOR = "SELECT pid FROM pg_stat_activity WHERE backend_type = 'rowcast coordinator'";

const ARMS = ['postgres', 'rowcast'] as const;
type Arm = (typeof ARMS)[number];

interface Timing {
  readonly statement: Statement;
  readonly values: readonly unknown[];
  readonly arm: Arm;
  readonly ms: number;
  /** The backend's own CPU time, which other work on the machine disturbs less. */
  readonly cpuMs: number;
  /** The share of the run that had passed. */
  readonly at: number;
}

const interruption = new AbortController();
for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interruption.abort());

const sum = (values: readonly number[]): number => values.reduce((total, value) => total + value, 0);

async function rowcast(...args: string[]): Promise<string> {
  return (await promisify(execFile)(process.execPath, [packagePath('dist', 'cli', 'main.js'), ...args])).stdout;
}

class Soak {
  readonly timings: Timing[] = [];
  readonly failures: string[] = [];
  /** The constants of slow pairs during which autovacuum analyzed a table, so that PostgreSQL's plan may have changed. */
  readonly straddling = new Set<readonly unknown[]>();
  readonly memory: string[][] = [];
  /** The daemon's counters, summed over its lives. */
  readonly counters = new Map<string, number>();
  /** The coordinator's CPU time, summed over the server's lives. */
  coordinatorMs = 0;
  warnings = 0;
  trainerPeak = 0;
  readonly #server: PrivateServer;
  readonly #folder: string;
  readonly #random = new Random(1);
  #sessions = {} as Record<Arm, pg.Client>;
  #backends = { postgres: 0, rowcast: 0 };
  #started = 0;
  #day = LAST_DAY;
  #isMigrated = false;

  constructor(server: PrivateServer, folder: string) {
    this.#server = server;
    this.#folder = folder;
  }

  get #progress(): number {
    return (performance.now() - this.#started) / TOTAL_MS;
  }

  async #connect(): Promise<void> {
    for (const arm of ARMS) {
      this.#sessions[arm] = await connect(this.#server.url('desk', 'app'));
      const { rows } = await this.#sessions[arm].query(
        "SELECT pg_backend_pid() AS pid FROM pg_settings WHERE name = 'rowcast.mode' AND setting = 'auto'",
      );
      if (rows.length === 0) throw new Error('A new session is not under rowcast.mode = auto.');
      this.#backends[arm] = rows[0].pid;
    }
    await this.#sessions.postgres.query('SET rowcast.mode = off');
    this.#sessions.rowcast.on('notice', () => this.warnings++);
  }

  async #disconnect(): Promise<void> {
    const admin = await connect(this.#server.url('postgres'));
    const { rows } = await admin.query(COORDINATOR).finally(() => admin.end());
    for (const { pid } of rows) this.coordinatorMs += cpuMilliseconds(pid);
    for (const arm of ARMS) await this.#sessions[arm].end();
  }

  async #time(arm: Arm, statement: Statement, values: unknown[]): Promise<unknown> {
    const name = statement.isPrepared ? statement.name : undefined;
    const [cpuBefore, before] = [cpuMilliseconds(this.#backends[arm]), performance.now()];
    try {
      const { rows } = await this.#sessions[arm].query({ name, text: statement.sql, values });
      const [ms, cpuMs] = [performance.now() - before, cpuMilliseconds(this.#backends[arm]) - cpuBefore];
      this.timings.push({ statement, values, arm, ms, cpuMs, at: this.#progress });
      return rows;
    } catch (error) {
      this.failures.push(`${statement.name} under ${arm}: ${error}`);
    }
  }

  /** One write, in either session, and one read in both. Tenants are drawn as often as they have rows. */
  async #tick(): Promise<void> {
    const random = this.#random;
    const draw = () => {
      const isNewcomer = this.#day > LAST_DAY && random.next() < 0.1;
      return { random, day: this.#day, tenant: isNewcomer ? TENANTS : Math.floor(TENANTS * random.next() ** 4) };
    };
    const write = random.pick(WRITES);
    await this.#time(random.pick(ARMS), write, write.values(draw()));
    const read = random.pick(READS.filter(({ afterMigration }) => this.#isMigrated || !afterMigration));
    const [values, results, before] = [read.values(draw()), [] as unknown[], performance.now()];
    for (const arm of random.shuffled(ARMS)) results.push(await this.#time(arm, read, values));
    if (!isDeepStrictEqual(results[0], results[1])) this.failures.push(`${read.name} (${values}): the results differ`);
    const ms = performance.now() - before;
    if (ms > SLOW_PAIR_MS && (await this.#sessions.postgres.query(ANALYZED_WITHIN, [ms])).rowCount) {
      this.straddling.add(values);
    }
  }

  async #addCounters(): Promise<void> {
    for (const [series, value] of await readMetrics(pathsOf({ folder: this.#folder }).socket)) {
      this.counters.set(series, (this.counters.get(series) ?? 0) + value);
    }
  }

  #events(): [at: number, name: string, happen: () => unknown][] {
    return [
      [
        0.1,
        'a new partition and a new tenant',
        async () => {
          await this.#sessions.rowcast.query(NEW_PARTITION);
          this.#day++;
        },
      ],
      [
        0.2,
        'the daemon is killed',
        async () => {
          await this.#addCounters();
          process.kill(processesOf(this.#folder).daemon, 'SIGKILL');
        },
      ],
      [
        0.3,
        'PostgreSQL restarts',
        async () => {
          await this.#disconnect();
          await this.#server.restart();
          await this.#connect();
        },
      ],
      [
        0.4,
        "the refresher's processes are killed",
        () => {
          const { checker, trainer } = processesOf(this.#folder);
          for (const pid of [checker, trainer]) if (pid) process.kill(pid, 'SIGKILL');
        },
      ],
      [
        0.5,
        'a migration',
        async () => {
          await this.#sessions.rowcast.query(MIGRATION);
          this.#isMigrated = true;
        },
      ],
    ];
  }

  #sampleMemory(): void {
    const { daemon, checker } = processesOf(this.#folder);
    const sizes = [
      megabytes(daemon, 'VmRSS'),
      megabytes(checker, 'VmRSS'),
      megabytes(this.#backends.rowcast, 'RssAnon'),
    ];
    this.memory.push([((this.#progress * TOTAL_MS) / 60_000).toFixed(1), ...sizes.map(formatFigure)]);
  }

  async run(): Promise<void> {
    await this.#connect();
    const events = this.#events();
    const rate = Number(flags.rate);
    this.#started = performance.now();
    for (let tick = 1; this.#progress < 1 && !interruption.signal.aborted; tick++) {
      if (events.length > 0 && this.#progress >= events[0][0]) {
        const [[, name, happen]] = events.splice(0, 1);
        const before = performance.now();
        await happen();
        console.error(
          `${formatFigure((before - this.#started) / 1000)} s: ${name}, in ${formatFigure(performance.now() - before)} ms`,
        );
      }
      await this.#tick();
      // Halfway between the events, which fall on twentieths of the run.
      if (this.#progress * MEMORY_SAMPLES >= this.memory.length + 0.5) this.#sampleMemory();
      if (tick % (2 * rate) === 0) {
        this.trainerPeak = Math.max(this.trainerPeak, megabytes(processesOf(this.#folder).trainer, 'VmHWM') || 0);
      }
      await sleep(Math.max(0, this.#started + (tick * 1000) / rate - performance.now()));
    }
    await this.#addCounters();
    await this.#disconnect();
  }
}

function timesOf(timings: readonly Timing[]): Record<Arm, number[]> {
  const [postgres, rowcast] = ARMS.map((arm) => timings.filter((timing) => timing.arm === arm).map(({ ms }) => ms));
  return { postgres, rowcast };
}

/** The ratio of the means, with a 95% interval from resampling. Reads are resampled as pairs. */
function ratioOf(timings: readonly Timing[], arePaired: boolean): string {
  const { postgres, rowcast } = timesOf(timings);
  const random = new Random(1);
  const resample = (times: number[]): number[] => times.map(() => random.below(times.length));
  const mean = (times: number[], picks = [...times.keys()]): number => sum(picks.map((i) => times[i])) / picks.length;
  const ratios = Array.from({ length: 500 }, () => {
    const picks = resample(postgres);
    return mean(rowcast, arePaired ? picks : resample(rowcast)) / mean(postgres, picks);
  });
  const [ratio, low, high] = [mean(rowcast) / mean(postgres), quantile(ratios, 0.025), quantile(ratios, 0.975)];
  return `${ratio.toFixed(2)} (${low.toFixed(2)} to ${high.toFixed(2)})`;
}

function printTimes(title: string, timings: readonly Timing[]): void {
  const row = (name: string, all: readonly Timing[], arePaired: boolean): string[] => {
    const settled = all.filter(({ at }) => at >= SETTLED_FROM);
    const times = timesOf(settled);
    return [
      name,
      String(timesOf(all).rowcast.length),
      ratioOf(all, arePaired),
      ...ARMS.map((arm) => formatFigure(Math.max(...timesOf(all)[arm]))),
      ...ARMS.map((arm) => formatFigure(sum(times[arm]) / times[arm].length)),
      ratioOf(settled, arePaired),
      ...ARMS.map((arm) => formatFigure(quantile(times[arm], 0.5))),
    ];
  };
  const rows = [...READS, ...WRITES].map((statement) => {
    const own = timings.filter((timing) => timing.statement === statement);
    return row(statement.name, own, READS.includes(statement));
  });
  const reads = timings.filter(({ statement }) => READS.includes(statement));
  const head = [
    title,
    'calls',
    'whole run',
    'longest ms',
    'Rowcast',
    'settled mean',
    'Rowcast',
    'settled',
    'median',
    'Rowcast',
  ];
  console.log(`${formatTable([head, ...rows, row('all reads', reads, true)])}\n`);
}

/** A pair's two timings share their array of constants. */
function printWorstCalls({ timings, straddling }: Soak): void {
  const plain = new Map(timings.filter(({ arm }) => arm === 'postgres').map((timing) => [timing.values, timing.cpuMs]));
  const pairs = timings
    .filter(({ arm, values }) => arm === 'rowcast' && plain.has(values))
    .map((timing) => ({ ...timing, plainMs: plain.get(timing.values) as number }))
    .sort((a, b) => b.cpuMs - b.plainMs - (a.cpuMs - a.plainMs));
  const rows = pairs
    .slice(0, WORST_CALLS)
    .map(({ statement, values, at, plainMs, cpuMs }) => [
      `${statement.name} (${values.join(', ')})`,
      ...[(at * TOTAL_MS) / 60_000, plainMs, cpuMs].map(formatFigure),
      straddling.has(values) ? 'yes' : 'no',
    ]);
  console.log(
    `${formatTable([['calls that lost most', 'minute', 'CPU ms', 'Rowcast', 'analyzed meanwhile'], ...rows])}\n`,
  );
}

function printUpkeep(soak: Soak, daemonSeconds: number): void {
  const { counters, coordinatorMs, memory, trainerPeak, failures, warnings } = soak;
  const percent = (seconds = 0): string => `${formatFigure((seconds * 100_000) / TOTAL_MS)}%`;
  const runs = ['refreshed', 'trained', 'unchanged', 'failed'].map(
    (result) => `${counters.get(`rowcast_refreshes_total{result="${result}"}`)} ${result}`,
  );
  console.log(`${formatTable([['minute', 'daemon MB', 'checker MB', "backend's own MB"], ...memory])}`);
  console.log(`\nThe trainer's largest size seen: ${formatFigure(trainerPeak)} MB. Its runs: ${runs.join(', ')}.`);
  console.log(
    `Share of one core: ${percent(daemonSeconds)} for the daemon and its children, of which the trainer ` +
      `${percent(counters.get('rowcast_refresh_cpu_seconds_total'))}; the trainer's statements ran ` +
      `${percent(counters.get('rowcast_refresh_server_seconds_total'))} of the time.`,
  );
  console.log(
    `In the server, the coordinator used ${percent(coordinatorMs / 1000)} of one core, and trials ` +
      `${percent(counters.get('rowcast_trial_seconds_total'))}.`,
  );
  console.log(`Failed statements or unequal results: ${failures.length}. Warnings to the application: ${warnings}.`);
  for (const failure of failures.slice(0, 10)) console.log(`  ${failure}`);
}

async function createApplication(server: PrivateServer): Promise<void> {
  const admin = await connect(server.url('postgres'));
  for (const sql of ['CREATE ROLE app LOGIN', 'CREATE DATABASE desk OWNER app']) await admin.query(sql);
  const app = await connect(server.url('desk', 'app'));
  for (const sql of [SCHEMA, 'VACUUM ANALYZE tenants, agents, queues, tickets, events']) await app.query(sql);
  await Promise.all([admin.end(), app.end()]);
}

await inOpenFolder(async (root) => {
  const { bin } = await copyInstallation(join(root, 'installation'));
  const server = await startPrivateServer(bin, join(root, 'server'));
  const [db, folder] = [['--db', server.url('desk')], join(root, 'rowcast')];
  try {
    await createApplication(server);
    console.error(await rowcast('enable', ...db, '--folder', folder, '--detached'));
    const soak = new Soak(server, folder);
    const { supervisor } = processesOf(folder);
    const [before, counted] = [cpuSeconds(supervisor), await readMetrics(pathsOf({ folder }).socket)];
    for (const [series, value] of counted) soak.counters.set(series, -value);
    await soak.run();
    printTimes('elapsed time', soak.timings);
    printTimes(
      'CPU time',
      soak.timings.map((timing) => ({ ...timing, ms: timing.cpuMs })),
    );
    printWorstCalls(soak);
    printUpkeep(soak, cpuSeconds(supervisor) - before);
    console.log(`\n${await rowcast('status', ...db).catch(String)}`);
    if (soak.failures.length > 0) process.exitCode = 1;
  } finally {
    await rowcast('disable', ...db).finally(server.stop);
  }
});
