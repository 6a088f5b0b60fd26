/**
 * The paper's claim on a running application: its queries move their centre, and then their granularity, while
 * `serve --db` learns from them. URL must be a superuser's on this machine, since it loads the extension.
 *
 *   npx tsx scripts/bench/live.ts URL --workload FILE --column TABLE.COLUMN --out FOLDER [--arm KIND[:NAME=VALUE]]...
 *
 * FOLDER keeps the queries and each finished arm, so the same command resumes. live.svg shows every arm in it.
 */
import { existsSync, mkdirSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { formatFigure, formatTable } from '../../services/support/figures.js';
import type { Arm } from './live/arm.js';
import { POSTGRES, runArm } from './live/arm.js';
import { plot } from './live/plot.js';
import type { Traffic } from './live/traffic.js';
import { makeTraffic } from './live/traffic.js';

/** Without the samples' prior, which would hide a shift. */
const ARMS = [POSTGRES, 'synopsis', 'mscn:prior=false', 'seconcdf-mscn:prior=false', 'neurocdf-mscn'];

const text = { type: 'string' } as const;
const { values, positionals } = parseArgs({
  allowPositionals: true,
  options: {
    workload: text,
    column: text,
    out: text,
    seed: { ...text, default: '1' },
    arm: { ...text, multiple: true },
  },
});
const [{ workload, column, out, arm: names = ARMS }, [url]] = [values, positionals];
if (!url || !workload || !column || !out) throw new Error('Give URL, --workload, --column and --out.');
const seed = Number(values.seed);

async function kept<T>(path: string, make: () => Promise<T>): Promise<T> {
  if (!existsSync(path)) writeFileSync(path, JSON.stringify(await make()));
  return JSON.parse(readFileSync(path, 'utf8'));
}

mkdirSync(out, { recursive: true });
const traffic = await kept<Traffic>(join(out, 'traffic.json'), () => makeTraffic(url, workload, column, seed));
for (const name of names) {
  await kept(join(out, `${encodeURIComponent(name)}.arm.json`), () => runArm(url, name, traffic, seed));
}

const arms = readdirSync(out)
  .filter((file) => file.endsWith('.arm.json'))
  .map((file): Arm => JSON.parse(readFileSync(join(out, file), 'utf8')));
writeFileSync(join(out, 'live.svg'), plot(traffic, arms));
const rows = traffic.rounds.map(({ phase }, i) => [
  `${i + 1} ${phase}`,
  ...arms.map(({ rounds: { [i]: round } }) => {
    return `${formatFigure(round.p50)} / ${formatFigure(round.p95)} / ${formatFigure(round.cpuMs)}${round.isRetrained ? ' *' : '  '}`;
  }),
]);
console.log(formatTable([['round', ...arms.map(({ name }) => name)], ...rows]));
console.log("Each cell is q-error p50 / p95 / the server's CPU ms. After a round with *, a new model took over.");
