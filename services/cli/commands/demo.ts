import { resolve } from 'node:path';
import type { Command } from 'commander';
import { RowcastError } from '../../support/errors.js';
import { jsonOption, printJson, printProgress, seedOption, wholeNumber } from '../flags.js';

export function define(command: Command): void {
  command
    .option('--data <folder>', 'schema.sql, TABLE.csv files, train.sql and test.sql (default: WordNet)')
    .option('--quick', 'only check that everything works: little data, brief training, one timing')
    .option('--queries <n>', 'replay only so many test statements', wholeNumber(1))
    .option('--out <file>', 'the report to write', 'rowcast-demo.html')
    .option('--pg-config <path>', 'the PostgreSQL to start')
    .addOption(seedOption())
    .addOption(jsonOption())
    .action(async ({ json, ...flags }) => {
      const { runDemo } = await import('../../harness/demo/demo.js');
      const { faultsOf, formatSummary } = await import('../../harness/bench/print.js');
      const summary = await runDemo({ ...flags, progress: printProgress });
      const report = resolve(flags.out);
      if (json) printJson({ ...summary, report });
      else console.log(`\n${formatSummary(summary)}\n\nThe report, with every plan: ${report}`);
      const faults = faultsOf(summary);
      if (faults.length > 0) throw new RowcastError(faults.join('\n'));
    });
}
