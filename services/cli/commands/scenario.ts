import { type Command, InvalidArgumentError, Option } from 'commander';
import { dbOption, jsonOption, printJson, printProgress, seedOption, wholeNumber } from '../flags.js';

export function dataOption(): Option {
  return new Option('--data <folder>', 'load this data folder, or "gaussian", into a throwaway server').conflicts('db');
}

function bounds(text: string): [number, number] {
  const [low, high] = text.split(',').map(Number);
  if (/^[\d.]+,[\d.]+$/.test(text) && low <= high && high <= 1) return [low, high];
  throw new InvalidArgumentError('Give two numbers from 0 to 1 in order, such as 0.25,0.75.');
}

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .addOption(dataOption())
    .requiredOption('--out <folder>', 'where train.sql, in-distribution.sql and ood.sql go')
    .addOption(
      new Option(
        '--shift <shift>',
        "how the test queries differ: in a range's centre or width, in having no filter or an equality on the column, or in their joins",
      )
        .choices(['centre', 'granularity', 'presence', 'point', 'shapes'])
        .makeOptionMandatory(),
    )
    .option('--column <table.column>', 'the column whose ranges shift')
    .addOption(new Option('--scale <scale>', 'how the column maps to 0..1 (default: value)').choices(['value', 'rank']))
    .option(
      '--bounds <a,b>',
      'test on centres between them (default 0.25,0.75); or on widths under a, having trained over b (0.2,0.9)',
      bounds,
    )
    .option('--reverse', 'train on the side that is otherwise tested')
    .option('--workload <file>', 'split these queries instead of generating random ones')
    .option('--generate', "generate queries like the workload's instead of splitting it")
    .addOption(
      new Option(
        '--uniform',
        "draw queries uniformly over the workload's joins and filtered columns, as the paper's authors do",
      ).conflicts('generate'),
    )
    .option('--train <n>', 'the most training queries (default: 10000)', wholeNumber(1, 1_000_000))
    .option('--test <n>', 'the most queries in each test file (default: 1000)', wholeNumber(1, 1_000_000))
    .option('--max-rows <n>', 'leave out queries with more rows, which would run long', wholeNumber(1))
    .addOption(seedOption())
    .addOption(jsonOption())
    .action(async (flags) => {
      const { inChosenDatabase } = await import('../../research/scenarios/database.js');
      const { checkScenarioOptions, makeScenario } = await import('../../research/scenarios/make.js');
      const options = { ...flags, progress: printProgress };
      checkScenarioOptions(options);
      const summary = await inChosenDatabase(options, (client) => makeScenario(client, options));
      if (flags.json) return printJson(summary);
      for (const [part, queries] of Object.entries(summary.queries)) console.log(`${part}.sql: ${queries} queries`);
    });
}
