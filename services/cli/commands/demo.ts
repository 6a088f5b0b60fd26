import { resolve } from 'node:path';
import type { Command } from 'commander';
import { RowcastError } from '../../support/errors.js';
import { jsonOption, printJson, printProgress, seedOption, wholeNumber } from '../flags.js';

export function define(command: Command): void {
  command
    .option('--data <folder>', 'schema.sql, TABLE.csv files, train.sql and test.sql (default: WordNet)')
    .option('--quick', 'only check that everything works: little data, brief training, one timing')
    .option('--queries <n>', 'replay only so many statements of each file', wholeNumber(1))
    .option('--out <file>', 'the report to write; a copy of the status page goes beside it', 'rowcast-demo.html')
    .option('--pg-config <path>', 'the PostgreSQL to start')
    .addOption(seedOption())
    .addOption(jsonOption())
    .action(async ({ json, ...flags }) => {
      const { runDemo } = await import('../../harness/demo/demo.js');
      const { faultsOf, formatSummary } = await import('../../harness/bench/print.js');
      const { formatStatus, terminalWidth } = await import('../../operations/status/print.js');
      const { summary, status, ...files } = await runDemo({ ...flags, progress: printProgress });
      const [report, statusPage] = [resolve(flags.out), resolve(files.statusPage)];
      if (json) printJson({ ...summary, report, status, statusPage });
      else {
        console.log(
          `\n${formatSummary(summary)}\n\n$ rowcast status\n${formatStatus(status, { limit: 8, width: terminalWidth() })}`,
        );
        console.log(
          `\nThe report, with every plan: ${report}\nThe daemon's status page, as it stood at the end: ${statusPage}`,
        );
      }
      const faults = [...faultsOf(summary), ...Object.values(status.problems).flatMap((problem) => problem ?? [])];
      if (faults.length > 0) throw new RowcastError(faults.join('\n'));
    });
}
