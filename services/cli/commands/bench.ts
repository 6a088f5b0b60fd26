import { type Command, Option } from 'commander';
import { RowcastError } from '../../support/errors.js';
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
    .addOption(new Option('--config <file>', 'a YAML or JSON file of named servers, in place of --db').conflicts('db'))
    .option('--target <name>', 'use only this server of --config (repeatable)', collect)
    .option('--workload <file>', 'a SQL file or a PostgreSQL log to replay (repeatable)', collect)
    .option('--scenario <folder>', 'replay its in-distribution and OOD statements (repeatable)', collect)
    .option(
      '--queries <n>',
      "statements to draw from each file (default: a scenario's 30, a workload's all)",
      wholeNumber(1),
    )
    .option('--model <[name=]file>', 'an arm for this model (repeatable)', collect)
    .option(
      '--train <kind>',
      "an arm for a model of this kind, trained on each scenario's train.sql (repeatable)",
      collect,
    )
    .option('--no-exact', 'leave out the arm of exact counts')
    .option(
      '--count-budget <seconds>',
      "the most time for exact counting; sub-plans left over keep PostgreSQL's estimates, and 0 uses only cached counts",
      wholeNumber(0, 2 ** 21),
      600,
    )
    .option(
      '--auto',
      "an arm under rowcast.mode = auto, with the first model's counts: each statement is learned, then timed",
    )
    .addOption(
      new Option('--auto-executions <n>', 'the most executions of a statement that the auto arm learns from')
        .argParser(wholeNumber(1, 1000))
        .default(40)
        .implies({ auto: true }),
    )
    .addOption(
      new Option('--full-history', 'run all of those executions, even after a statement has settled').implies({
        auto: true,
      }),
    )
    .option(
      '--repeats <n>',
      'timed runs of each statement under each arm, after one to warm up',
      wholeNumber(1, 1000),
      3,
    )
    .option('--timeout <ms>', 'the most that one run of a statement may take', wholeNumber(1, 2 ** 31 - 1), 60_000)
    .option('--set <name=value>', 'a server setting for every arm (repeatable)', collectSetting)
    .addOption(seedOption())
    .option('--log <file>', 'the JSON Lines log; an unfinished run in it is resumed', 'rowcast-bench.jsonl')
    .option('--results-db <url>', 'also keep the run in the schema rowcast of this database')
    .option(
      '--tolerance <percent>',
      'how much slower a statement may get before it is a regression',
      wholeNumber(0),
      10,
    )
    .option('--fail-on-regression', 'exit 1 if a model or auto makes any statement slower')
    .addOption(jsonOption())
    .action(
      async ({ target, workload, scenario, model = [], timeout, set, tolerance, failOnRegression, json, ...flags }) => {
        const { runBench } = await import('../../harness/bench/bench.js');
        const { summarize } = await import('../../harness/bench/summary.js');
        const { faultsOf, formatSummary, regressionsOf } = await import('../../harness/bench/print.js');
        const run = await runBench({
          ...flags,
          targets: target,
          workloads: workload,
          scenarios: scenario,
          models: model,
          timeoutMs: timeout,
          tolerancePercent: tolerance,
          settings: set,
          countBudgetMs: 1000 * flags.countBudget,
          auto: flags.auto && { executions: flags.autoExecutions, stopsEarly: !flags.fullHistory },
          progress: printProgress,
        });
        const summary = summarize(run);
        if (json) printJson(summary);
        else console.log(formatSummary(summary));
        printProgress(`\nEvery execution is in ${flags.log}, which "rowcast report" draws.`);
        const faults = [...faultsOf(summary), ...(failOnRegression ? regressionsOf(summary) : [])];
        if (faults.length > 0) throw new RowcastError(faults.join('\n'));
      },
    );
}
