import { type Command, Option } from 'commander';
import { DEFAULT_KIND, KIND_NAMES } from '../../models/kinds.js';
import {
  collect,
  collectSetting,
  dbOption,
  jsonOption,
  printJson,
  printProgress,
  seedOption,
  wholeNumber,
} from '../flags.js';

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .requiredOption('--out <file>', 'the model file to write')
    .addOption(new Option('--kind <kind>', 'the kind of model').choices(KIND_NAMES).default(DEFAULT_KIND))
    .option('--workload <file>', 'a SQL file or a PostgreSQL log, for its joins and to learn from')
    .addOption(seedOption())
    .option('--table <name>', 'train on these tables only (repeatable; * is a wildcard)', collect)
    .option('--exclude-table <name>', 'leave a table out (repeatable)', collect)
    .option('--column <table.column>', "keep only these of a table's columns (repeatable)", collect)
    .option('--exclude-column <table.column>', 'never read or store a column (repeatable)', collect)
    .option('--join <a.x=b.y>', 'add a join; a composite one is a.x=b.x,a.y=b.y (repeatable)', collect)
    .option('--exclude-join <a.x=b.y>', 'drop a join that was found (repeatable)', collect)
    .option('--no-infer-joins', 'do not guess joins from names, indexes and values')
    .option(
      '--generate <n>',
      "queries to generate for kinds that learn from them; 0 uses the workload's alone",
      wholeNumber(0),
    )
    .option('--set <name=value>', 'a setting of the kind (repeatable)', collectSetting)
    .addOption(jsonOption())
    .action(async ({ table, excludeTable, column, excludeColumn, join, excludeJoin, set, json, ...flags }) => {
      const { train } = await import('../../trainer/train.js');
      const { formatTrainResult } = await import('../../trainer/summary.js');
      const result = await train({
        ...flags,
        tables: table,
        excludeTables: excludeTable,
        columns: column,
        excludeColumns: excludeColumn,
        joins: join,
        excludeJoins: excludeJoin,
        settings: set,
        progress: printProgress,
      });
      if (json) printJson(result);
      else console.log(formatTrainResult(result));
    });
}
