import { type Command, Option } from 'commander';
import { DEFAULT_KIND, KIND_NAMES } from '../../models/kinds.js';
import { PRESET_NAMES } from '../../models/presets.js';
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
    .option(
      '--workload <file>',
      'a SQL file, a PostgreSQL log or pg_stat_statements as CSV, for its joins and to learn from',
    )
    .addOption(seedOption())
    .option('--table <name>', 'train on these tables only (repeatable; * is a wildcard)', collect)
    .option('--exclude-table <name>', 'never read a table, nor its children or partitions (repeatable)', collect)
    .option('--column <table.column>', "keep only these of a table's columns (repeatable)", collect)
    .option(
      '--exclude-column <table.column>',
      "never read or store a column, under its table's name or a parent's or child's (repeatable)",
      collect,
    )
    .option('--join <a.x=b.y>', 'add a join; a composite one is a.x=b.x,a.y=b.y (repeatable)', collect)
    .option('--exclude-join <a.x=b.y>', 'drop a join that was found (repeatable)', collect)
    .option('--no-infer-joins', 'do not guess joins from names, indexes and values')
    .option(
      '--generate <n>',
      "queries to generate for kinds that learn from them; 0 uses the workload's alone",
      wholeNumber(0),
    )
    .addOption(
      new Option('--preset <name>', "train a neural kind as the paper's authors do; --set overrides it").choices(
        PRESET_NAMES,
      ),
    )
    .option('--set <name=value>', 'a setting of the kind (repeatable)', collectSetting)
    .option('--daemon <address>', 'add the joins that this daemon was asked about and its model lacks')
    .option(
      '--read-megabytes <n>',
      'read no more of a table than this at a time, and sample the pages of a larger one (default: 512)',
      wholeNumber(1),
    )
    .option('--load <share>', 'rest between reads, to use the server for this share of the time (default: 1)', Number)
    .option('--lock-wait <seconds>', 'how long to keep trying a table that is locked (default: 30)', wholeNumber(0))
    .option('--force', 'replace --out even if the new model lacks tables, columns or nearly all rows that it has')
    .addOption(jsonOption())
    .action(async ({ table, excludeTable, column, excludeColumn, join, excludeJoin, preset, set, json, ...flags }) => {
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
        settings: { ...(preset && { preset }), ...set },
        progress: printProgress,
      });
      if (json) printJson(result);
      else console.log(formatTrainResult(result));
    });
}
