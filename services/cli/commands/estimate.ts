import type { Command } from 'commander';
import { UsageError } from '../../support/errors.js';
import { jsonOption, printJson, printProgress } from '../flags.js';

interface Flags {
  readonly model: string;
  readonly workload?: string;
  readonly json?: boolean;
}

export function define(command: Command): void {
  command
    .argument('[sql]', 'one statement')
    .requiredOption('--model <file>', 'the model file')
    .option(
      '--workload <file>',
      'a SQL file, a PostgreSQL log or pg_stat_statements as CSV; a statement that cannot be used prints NaN',
    )
    .addOption(jsonOption())
    .action(async (sql: string | undefined, { model: path, workload, json }: Flags) => {
      if ((sql === undefined) === (workload === undefined)) {
        throw new UsageError('Give either one SQL statement, in quotes, or --workload FILE.');
      }
      const { loadModel } = await import('../../models/model.js');
      const { estimate, estimateWorkload } = await import('../../trainer/estimate-sql.js');
      const model = await loadModel(path);
      const results =
        workload === undefined
          ? [{ line: 1, rows: await estimate(model, sql as string) }]
          : await estimateWorkload(model, workload);

      for (const { line, reason, note } of results) {
        if (reason ?? note) printProgress(`${workload}, line ${line}: ${reason ?? note}`);
      }
      if (model.negatives > 0) printProgress(`${model.negatives} sums were negative, and count as one row.`);
      if (json) printJson(results);
      else
        console.log(
          results.map(({ rows }) => (rows ?? Number.NaN).toLocaleString('en', { useGrouping: false })).join('\n'),
        );
      if (results.every(({ rows }) => rows === null)) process.exitCode = 1;
    });
}
