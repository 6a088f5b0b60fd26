/**
 * Planning time in mode on, daemon included, as a multiple of PostgreSQL's own.
 *
 *   npx tsx scripts/bench/planning.ts (FOLDER | --db URL --workload FILE) [--model FILE|KIND] [--rounds N] [--tcp]
 *     [--warm-up FILE]
 *
 * For new constants the caches of replies are off, and each round moves the statements' times and upper bounds. That
 * leaves other constants as they are, and probes remember those. For such a workload, --warm-up names other instances
 * of its templates. They are planned first, and each statement is then timed only at its first planning.
 */
import { parseArgs } from 'node:util';
import { readWorkload } from '../../services/query/workload/read.js';
import { formatFigure, formatTable, quantile } from '../../services/support/figures.js';
import { Random } from '../../services/support/random.js';
import { connect } from '../../services/trainer/database/connection.js';
import type { PlanningWorkload } from './planning-workload.js';
import { plan, WORKLOAD_OPTIONS, withNewConstants, withWorkload } from './planning-workload.js';
import { serveModel } from './served-database.js';

const WARM_UP_ROUNDS = 10;
/** The largest joins are this share of the statements: those that PostgreSQL takes longest to plan. */
const LARGEST_SHARE = 0.05;

/** One statement's times over all rounds. */
interface Timings {
  readonly native: number[];
  readonly on: number[];
  readonly asking: number[];
  readonly counts: number[];
}

const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    ...WORKLOAD_OPTIONS,
    rounds: { type: 'string', default: '40' },
    tcp: { type: 'boolean' },
    'warm-up': { type: 'string' },
  },
});
const rounds = Number(values.rounds);
const warmUpRounds = Math.min(WARM_UP_ROUNDS, Math.ceil(rounds / 2));
const others = values['warm-up'] && (await readWorkload(values['warm-up'])).statements.map(({ sql }) => sql);
const random = new Random(1);

/** The statements of each round, the warm-up's included. */
function roundsOf(statements: readonly string[], repeats: boolean): (readonly string[])[] {
  if (others && !repeats) return [...Array(warmUpRounds).fill(others), statements];
  return Array.from({ length: warmUpRounds + rounds }, () =>
    repeats ? statements : statements.map((sql) => withNewConstants(sql, random)),
  );
}

/** Each statement is planned by a session without Rowcast and by one with it, in a random order. */
async function measure({ url, model, statements, socket }: PlanningWorkload, repeats: boolean): Promise<Timings[]> {
  const daemon = await serveModel(model, values.tcp ? '127.0.0.1:0' : socket, repeats ? [] : undefined);
  const [native, bridged] = [await connect(url), await connect(url)];
  const timings = statements.map((): Timings => ({ native: [], on: [], asking: [], counts: [] }));
  try {
    // EXPLAIN would prepare JIT's code, which is no part of planning and only slows the rounds.
    for (const client of [native, bridged]) await client.query('SET jit = off');
    await bridged.query(`LOAD 'rowcast'; SET rowcast.daemon = '${daemon.address}'; SET rowcast.timeout = '10s';
      SET rowcast.mode = on`);
    for (const [round, texts] of roundsOf(statements, repeats).entries()) {
      for (const [index, sql] of random.shuffled([...texts.entries()])) {
        for (const client of random.shuffled([native, bridged])) {
          const { ms, rowcast } = await plan(client, sql);
          if (rowcast && !rowcast.Used) throw new Error(`Rowcast was not used (${rowcast.Outcome}): ${sql}`);
          if (round < warmUpRounds) continue;
          timings[index][rowcast ? 'on' : 'native'].push(ms);
          if (rowcast) timings[index].asking.push(rowcast.Time);
          if (rowcast) timings[index].counts.push(rowcast.Counts);
        }
      }
    }
    return timings;
  } finally {
    await Promise.all([native.end(), bridged.end(), daemon.stop()]);
  }
}

function summarize(title: string, timings: readonly Timings[]): string[] {
  const all = (key: keyof Timings): number[] => timings.flatMap((timing) => timing[key]);
  const median = (key: keyof Timings): number => quantile(all(key), 0.5);
  const total = (key: keyof Timings): number => timings.reduce((sum, timing) => sum + quantile(timing[key], 0.5), 0);
  const ratios = [median('on') / median('native'), total('on') / total('native')];
  const figures = [median('native'), median('on'), ...ratios, quantile(all('on'), 0.99), median('asking')];
  return [title, ...[...figures, median('counts')].map(formatFigure)];
}

function largest(timings: readonly Timings[]): Timings[] {
  const sorted = timings.toSorted((a, b) => quantile(b.native, 0.5) - quantile(a.native, 0.5));
  return sorted.slice(0, Math.ceil(timings.length * LARGEST_SHARE));
}

await withWorkload(values, positionals[0], async (workload) => {
  const [fresh, repeated] = [await measure(workload, false), await measure(workload, true)];
  const rows = [
    ['statements', 'native p50', 'on p50', 'ratio', 'of totals', 'on p99', 'asking p50', 'counts p50'],
    summarize('new constants', fresh),
    summarize('  largest joins', largest(fresh)),
    summarize('repeated', repeated),
    summarize('  largest joins', largest(repeated)),
  ];
  console.log(`${formatTable(rows, 1)}\nTimes are in milliseconds.`);
});
