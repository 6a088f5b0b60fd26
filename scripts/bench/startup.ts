/**
 * The time of `rowcast --help`, beside that of a Node process that does nothing.
 *
 *   npx tsx scripts/bench/startup.ts
 */
import { execFileSync } from 'node:child_process';
import { formatFigure, quantile } from '../../services/support/figures.js';
import { packagePath } from '../../services/support/package-files.js';

const ROUNDS = 21;

function millisecondsOf(...args: string[]): number {
  const started = performance.now();
  execFileSync(process.execPath, args);
  return performance.now() - started;
}

const rounds = Array.from({ length: ROUNDS }, () => [
  millisecondsOf(packagePath('dist', 'cli', 'main.js'), '--help'),
  millisecondsOf('-e', ''),
]);
const [help, bare] = [0, 1].map((arm) =>
  quantile(
    rounds.map((round) => round[arm]),
    0.5,
  ),
);
console.log(`rowcast --help: ${formatFigure(help)} ms, ${formatFigure(help / bare)} times an empty Node process`);
