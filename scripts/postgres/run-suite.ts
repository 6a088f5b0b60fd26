/** Runs one of PostgreSQL's own test suites on a new server. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, existsSync, mkdirSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { setTimeout as sleep } from 'node:timers/promises';
import type { LocalServer, ServerOptions } from '../../services/harness/postgres/local-server.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { inOpenFolder } from '../../services/support/open-folder.js';
import { connect } from '../../services/trainer/database/connection.js';

export const SUITES = {
  regress: { runner: 'pg_regress', schedule: 'parallel_schedule' },
  isolation: { runner: 'pg_isolation_regress', schedule: 'isolation_schedule' },
} as const;

export interface Suite {
  readonly name: keyof typeof SUITES;
  /** PostgreSQL's source tree. */
  readonly source: string;
  /** The tests to run, in place of the whole schedule. */
  readonly tests: readonly string[];
  /** Cancels running queries at random moments. */
  readonly cancels?: boolean;
}

export interface SuiteRun {
  /** Each test's output. Tests that need the suite's own C library fail alike in all runs where it is not packaged. */
  readonly outputs: Record<string, string>;
  /** Crashes, failed assertions and the like, from the server's log. */
  readonly faults: readonly string[];
}

/** The slowest test takes under a minute, on a server with assertions. */
const HANG_MS = 300_000;
const CANCEL_EVERY_MS = 20;

/** A warning in one of Rowcast's workers, such as of a leaked pin, reaches no client. Nor do the others. */
const FAULT =
  /^.*(TRAP:|PANIC:|terminated by signal|problem in alloc set|detected write past|WARNING: .*(leak|not closed|still (active|referenced))|rowcast \w+: (WARNING|ERROR)).*\n(.*DETAIL.*)?/gm;

const LOGGING = { log_line_prefix: '%b: ', log_min_error_statement: 'panic' };

function startRunner({ installation, url }: LocalServer, { name, source, tests }: Suite, output: string) {
  const { binFolder, libraryFolder } = installation;
  const { hostname, port, password } = new URL(url);
  const { runner, schedule } = SUITES[name];
  const input = join(source, 'src/test', name);
  const flags = {
    bindir: binFolder,
    dlpath: libraryFolder,
    inputdir: input,
    outputdir: output,
    host: hostname,
    port,
    user: 'postgres',
    // One test at a time gives the same OIDs in every run.
    'max-connections': 1,
    ...(tests.length === 0 && { schedule: join(input, schedule) }),
  };
  const runners = [join(binFolder, runner), join(libraryFolder, 'pgxs/src/test', name, runner)];
  return spawn(
    runners.find(existsSync) ?? runner,
    [...Object.entries(flags).map(([flag, value]) => `--${flag}=${value}`), ...tests],
    { cwd: output, env: { ...process.env, PGPASSWORD: password }, stdio: ['ignore', 'pipe', 'pipe'] },
  );
}

async function activityOf({ url }: LocalServer): Promise<string> {
  const client = await connect(url);
  const sql = "SELECT backend_type, wait_event, query FROM pg_stat_activity WHERE query <> ''";
  return JSON.stringify((await client.query(sql).finally(() => client.end())).rows, null, 1);
}

/** Spares other statements, since later tests need the tables that those make. */
async function cancelQueries({ url }: LocalServer, isOver: () => boolean): Promise<void> {
  const client = await connect(url);
  await client.query('SET rowcast.mode = off');
  while (!isOver()) {
    await client.query(`SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE state = 'active' AND datname <> 'postgres'
      AND query ~* '^\\s*(select|with|explain)' AND query !~* 'into|pg_catalog' AND clock_timestamp() > query_start + '0.3 ms'`);
    await sleep(CANCEL_EVERY_MS);
  }
  await client.end();
}

async function runOn(server: LocalServer, suite: Suite, output: string): Promise<SuiteRun> {
  // The server writes here too.
  mkdirSync(join(output, 'results'));
  for (const folder of [output, join(output, 'results')]) chmodSync(folder, 0o777);
  const faults = new Set<string>();
  // Only the end of the log is kept, so it is read after every test.
  function readLog(): void {
    for (const [fault] of server.log().matchAll(FAULT)) {
      if (!faults.has(fault)) console.error(fault.trim());
      faults.add(fault);
    }
  }

  const runner = startRunner(server, suite, output);
  const watchdog = setTimeout(async () => {
    const hang = `A test hangs: ${await activityOf(server).catch(String)}`;
    console.error(hang);
    faults.add(hang);
    runner.kill();
    await server.stop();
  }, HANG_MS);
  // The runner compares with the packaged outputs, plans included. What counts here is whether two runs agree.
  createInterface({ input: runner.stderr }).on('line', (line) => line.startsWith('#') || console.error(line));
  createInterface({ input: runner.stdout }).on('line', () => {
    watchdog.refresh();
    readLog();
  });
  const cancelling =
    suite.cancels &&
    cancelQueries(server, () => runner.exitCode !== null || runner.killed).catch((error) => faults.add(String(error)));
  await once(runner, 'close').finally(() => clearTimeout(watchdog));
  await cancelling;
  readLog();

  const results = readdirSync(join(output, 'results')).filter((name) => name.endsWith('.out'));
  const read = (name: string): string => readFileSync(join(output, 'results', name), 'utf8').replaceAll(output, '@');
  return { outputs: Object.fromEntries(results.map((name) => [name.slice(0, -4), read(name)])), faults: [...faults] };
}

export async function runSuite(suite: Suite, options: ServerOptions): Promise<SuiteRun> {
  const server = await startLocalServer({ ...options, settings: { ...LOGGING, ...options.settings } });
  try {
    if (options.settings?.jit) {
      const client = await connect(server.url);
      const { rows } = await client.query('SELECT pg_jit_available() AS works').finally(() => client.end());
      if (!rows[0].works) throw new Error('This server has no JIT. scripts/postgres/build makes one that has.');
    }
    return await inOpenFolder((output) => runOn(server, suite, output));
  } finally {
    await server.stop();
  }
}
