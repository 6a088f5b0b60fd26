#!/usr/bin/env node
import { Command, CommanderError } from 'commander';
import { RowcastError, UsageError } from '../query/errors.js';
import { packageVersion } from '../query/package-files.js';
import { addBench } from './commands/bench.js';
import { addDemo } from './commands/demo.js';
import { addDoctor } from './commands/doctor.js';
import { addEstimate } from './commands/estimate.js';
import { addEvaluate } from './commands/evaluate.js';
import { addExtension } from './commands/extension.js';
import { addHints } from './commands/hints.js';
import { addReport } from './commands/report.js';
import { addScenario } from './commands/scenario.js';
import { addServe } from './commands/serve.js';
import { addStudy } from './commands/study.js';
import { addTrain } from './commands/train.js';

const program = new Command('rowcast')
  .description("Learned row counts for PostgreSQL's planner")
  .version(packageVersion())
  .exitOverride();

// Each command imports its service only when it runs, which keeps --help quick.
for (const add of [
  addTrain,
  addServe,
  addEstimate,
  addExtension,
  addDoctor,
  addHints,
  addBench,
  addReport,
  addScenario,
  addEvaluate,
  addStudy,
  addDemo,
]) {
  add(program);
}

// A reader that has seen enough, such as head, is no failure.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') throw error;
});

try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) process.exitCode = error.exitCode === 0 ? 0 : 2;
  else {
    console.error(error instanceof RowcastError ? `rowcast: ${error.message}` : error);
    process.exitCode = error instanceof UsageError ? 2 : 1;
  }
}
