import { Command } from 'commander';
import { packageVersion } from '../support/package-files.js';

type CommandModule = { define(command: Command): void };

const COMMANDS: Readonly<Record<string, [load: () => Promise<CommandModule>, summary: string]>> = {
  enable: [() => import('./commands/enable.js'), 'turn Rowcast on for a database of a server on this machine'],
  disable: [() => import('./commands/disable.js'), 'undo what enable did'],
  train: [() => import('./commands/train.js'), 'build a model of a database, which is only read'],
  serve: [() => import('./commands/serve.js'), 'run the daemon that gives the planner its row counts'],
  estimate: [
    () => import('./commands/estimate.js'),
    "print the rows of each statement's FROM and WHERE, from a model file alone",
  ],
  extension: [
    () => import('./commands/extension.js'),
    "manage the extension that feeds counts to PostgreSQL's planner",
  ],
  doctor: [() => import('./commands/doctor.js'), 'check the whole chain, and name the fix for each fault'],
  status: [
    () => import('./commands/status.js'),
    "show the time saved, each statement's verdict and each table's freshness",
  ],
  page: [() => import('./commands/page.js'), 'print a private link to the status page of an enabled database'],
  advise: [() => import('./commands/advise.js'), 'say why statements are slow, and measure fixes, on any server'],
  hints: [() => import('./commands/hints.js'), 'exchange counts with pg_hint_plan and the patched 13.1'],
  bench: [() => import('./commands/bench.js'), "time statements under PostgreSQL's estimates, models and exact counts"],
  report: [
    () => import('./commands/report.js'),
    'draw a bench log or an evaluation as one HTML file, and print its path',
  ],
  scenario: [
    () => import('./commands/scenario.js'),
    'make training, in-distribution and shifted queries, for evaluate and bench',
  ],
  evaluate: [
    () => import('./commands/evaluate.js'),
    "score models' row counts, beside PostgreSQL's, against exact counts",
  ],
  study: [() => import('./commands/study.js'), "repeat the paper's accuracy experiments; run it again to resume"],
  demo: [() => import('./commands/demo.js'), 'train, serve and compare on a throwaway PostgreSQL'],
};

export const COMMAND_NAMES = Object.keys(COMMANDS);

/** Every command is listed, but only those in `defined` get their flags and actions. */
export async function buildProgram(defined: readonly string[]): Promise<Command> {
  const program = new Command('rowcast')
    .description("Learned row counts for PostgreSQL's planner")
    .version(packageVersion())
    .exitOverride();
  for (const [name, [load, summary]] of Object.entries(COMMANDS)) {
    const command = program.command(name).description(summary);
    if (defined.includes(name)) (await load()).define(command);
  }
  return program;
}
