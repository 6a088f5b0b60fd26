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
      const { formatScenes } = await import('../../harness/demo/print.js');
      const { summary, statusPage, ...scenes } = await runDemo({
        ...flags,
        progress: printProgress,
        onScenes: (shown) => json || console.log(`\n${formatScenes(shown)}\n`),
      });
      const files = { report: resolve(flags.out), statusPage: resolve(statusPage) };
      if (json) printJson({ ...summary, ...scenes, ...files });
      else {
        console.log(`\n4. Each source of row counts, on repeated statements.\n\n${formatSummary(summary)}`);
        console.log(`\nThe report, with every plan: ${files.report}\nThe daemon's status page: ${files.statusPage}`);
      }
      const faults = [
        ...faultsOf(summary),
        ...Object.values(scenes.status.problems).flatMap((problem) => problem ?? []),
      ];
      if (faults.length > 0) throw new RowcastError(faults.join('\n'));
    });
}
