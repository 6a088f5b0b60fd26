import { type Command, InvalidArgumentError, Option } from 'commander';
import { collect, collectSetting, dbOption, jsonOption, printJson, printProgress, wholeNumber } from '../flags.js';

function collectShift(text: string, earlier: string[] = []): string[] {
  if (['centre', 'granularity', 'presence'].includes(text)) return [...new Set([...earlier, text])];
  throw new InvalidArgumentError('Give centre, granularity or presence.');
}

export function define(command: Command): void {
  command
    .argument('[data...]', 'data folders, or "gaussian"; without any, the database of --db')
    .addOption(dbOption())
    .requiredOption('--out <folder>', 'where scenarios and results are kept')
    .option(
      '--column <table.column>',
      "the column to shift (repeatable, for several databases; default: the paper's)",
      collect,
    )
    .option('--workload <file>', "the queries to split or imitate (default: a data folder's queries.sql or train.sql)")
    .option('--kind <kind[:name=value,...]>', "train these instead of the study's models (repeatable)", collect)
    .addOption(
      new Option(
        '--preset <name>',
        "train the authors' recipe beside ours, and on joins use their shifts and queries",
      ).choices(['paper']),
    )
    .option('--shift <shift>', 'run this shift only: centre, granularity or presence (repeatable)', collectShift)
    .option(
      '--set <name=value>',
      'a setting for every model that takes it, such as a smaller width (repeatable)',
      collectSetting,
    )
    .option(
      '--only <model>',
      'train only the model of this name, and report the others as stored (repeatable)',
      collect,
    )
    .option('--keep-models', "write each model into its scenario's folder, for bench")
    .option('--seeds <n>', 'how many seeds', wholeNumber(1, 100), 3)
    .option('--train <n>', 'training queries (default: 10000 on one table, 3000 on several)', wholeNumber(1, 1_000_000))
    .option('--test <n>', 'queries in each test file (default: 1000)', wholeNumber(1, 1_000_000))
    .option('--minutes <n>', 'start no model after this long; 0 only prints what is done', wholeNumber(0))
    .addOption(jsonOption())
    .action(async (data, { column, kind, shift, set, json, ...flags }) => {
      const { runStudy } = await import('../../research/study/study.js');
      const { formatStudy } = await import('../../research/study/summary.js');
      const study = await runStudy({
        ...flags,
        data,
        columns: column,
        kinds: kind,
        shifts: shift,
        settings: set,
        progress: printProgress,
      });
      if (json) printJson(study);
      else console.log(formatStudy(study));
    });
}
