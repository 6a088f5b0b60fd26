/** Runs the traffic in mode on, under one kind. The application waits between rounds while the daemon trains. */
import { copyFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import { pino } from 'pino';
import { buildExtension } from '../../../services/bridge/build.js';
import { readSettings } from '../../../services/daemon/config.js';
import { startDaemon } from '../../../services/daemon/daemon.js';
import { processCpuMs } from '../../../services/harness/bench/stream/cpu.js';
import { LIVE_KINDS } from '../../../services/models/kinds.js';
import { parseKind } from '../../../services/research/accuracy/evaluate.js';
import { percentiles, qError } from '../../../services/support/figures.js';
import { inOpenFolder } from '../../../services/support/open-folder.js';
import { connect } from '../../../services/trainer/database/connection.js';
import { train } from '../../../services/trainer/train.js';
import type { Traffic } from './traffic.js';

export const POSTGRES = 'postgres';

/** Time for the daemon to sample a round's last queries. */
const SETTLE_MS = 1500;
const SESSION = 'SET jit = off; SET max_parallel_workers_per_gather = 0';

export interface Round {
  /** The q-error of the planner's figure for each statement's whole join. */
  readonly p50: number;
  readonly p95: number;
  /** The backend's, for planning and execution. Other load on the machine changes it less than it does the wall clock. */
  readonly cpuMs: number;
  /** After this round. */
  readonly isRetrained: boolean;
}

export interface Arm {
  readonly name: string;
  readonly rounds: readonly Round[];
}

async function runRounds(client: pg.Client, traffic: Traffic, afterRound: () => Promise<boolean>): Promise<Round[]> {
  const [{ pid }] = (await client.query('SELECT pg_backend_pid() AS pid')).rows;
  const rounds: Round[] = [];
  for (const { phase, statements } of traffic.rounds) {
    const [errors, before]: [number[], number | undefined] = [[], processCpuMs(pid)];
    for (const sql of statements) {
      const { rows } = await client.query(`EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) ${sql}`);
      const [joined] = rows[0]['QUERY PLAN'][0].Plan.Plans;
      errors.push(qError(joined['Plan Rows'], joined['Actual Rows']));
    }
    const { p50, p95 } = percentiles(errors);
    const cpuMs = Number(processCpuMs(pid)) - Number(before);
    console.error(`${phase}: q-error p50 ${p50.toFixed(2)}`);
    rounds.push({ p50, p95, cpuMs, isRetrained: rounds.length + 1 < traffic.rounds.length && (await afterRound()) });
  }
  return rounds;
}

async function runServed(
  client: pg.Client,
  url: string,
  name: string,
  traffic: Traffic,
  seed: number,
): Promise<Round[]> {
  const [{ kind, settings }, { library }] = await Promise.all([parseKind(name), buildExtension()]);
  return inOpenFolder(async (folder) => {
    const [model, workload, loaded] = ['model', 'history.sql', 'rowcast.so'].map((file) => join(folder, file));
    copyFileSync(library, loaded);
    writeFileSync(workload, traffic.history.map((sql) => `${sql};\n`).join(''));
    await train({ db: url, out: model, kind, settings, seed, workload, generate: 0 });

    let [checks, takeovers, failure] = [0, 0, ''];
    const write = (line: string): void => {
      const { msg, level, contest, reason } = JSON.parse(line);
      if (level >= pino.levels.values.error) failure = line;
      if (reason || contest) console.error(msg, reason ?? contest);
      if (msg === 'checked the database') checks++;
      if (msg === 'model refreshed') takeovers++;
    };
    const untilCheck = async (number: number): Promise<void> => {
      while (checks < number) await sleep(100);
      if (failure) throw new Error(failure);
    };
    // It looks at the database only when it is reloaded, so that every arm learns from whole rounds.
    const flags = { db: [url], model: [model], listen: '127.0.0.1:0', refreshInterval: 86_400, maxWaitMs: 60_000 };
    const daemon = await startDaemon(await readSettings(flags, {}), pino({ level: 'debug' }, { write }));
    const reload = (): Promise<unknown> => Promise.all([untilCheck(checks + 1), daemon.reload()]);
    const afterRound = async (): Promise<boolean> => {
      const before = takeovers;
      await sleep(SETTLE_MS);
      await reload();
      // The first reload ends with the training, and the second serves its model.
      if (takeovers > before) await reload();
      return takeovers > before;
    };
    try {
      await untilCheck(1);
      await client.query(`LOAD ${client.escapeLiteral(loaded)}; SET rowcast.daemon = '${daemon.address}';
        SET rowcast.mode = on; SET rowcast.probes = off; SET rowcast.timeout = '20s'`);
      return await runRounds(client, traffic, LIVE_KINDS.includes(kind) ? afterRound : async () => false);
    } finally {
      await daemon.stop();
    }
  });
}

export async function runArm(url: string, name: string, traffic: Traffic, seed: number): Promise<Arm> {
  const client = await connect(url);
  try {
    await client.query(SESSION);
    const rounds =
      name === POSTGRES ? runRounds(client, traffic, async () => false) : runServed(client, url, name, traffic, seed);
    return { name, rounds: await rounds };
  } finally {
    await client.end();
  }
}
