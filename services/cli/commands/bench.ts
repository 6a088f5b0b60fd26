import { type Command, Option, type OptionValues } from 'commander';
import type { BenchOptions, StreamOptions } from '../../harness/bench/bench.js';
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

/** Flags that mean nothing where each statement runs once. */
const FOR_REPEATS = ['repeats', 'tolerance', 'countBudget', 'autoExecutions', 'fullHistory', 'resultsDb'];

interface Outcome {
  readonly summary: object;
  readonly text: string;
  readonly faults: readonly string[];
  readonly regressions: readonly string[];
}

async function repeat(flags: BenchOptions & OptionValues): Promise<Outcome> {
  const { runBench } = await import('../../harness/bench/bench.js');
  const { summarize } = await import('../../harness/bench/summary.js');
  const { faultsOf, formatSummary, regressionsOf } = await import('../../harness/bench/print.js');
  const run = await runBench({
    ...flags,
    tolerancePercent: flags.tolerance,
    countBudgetMs: 1000 * flags.countBudget,
    auto: flags.auto && { executions: flags.autoExecutions, stopsEarly: !flags.fullHistory },
  });
  const summary = summarize(run);
  return { summary, text: formatSummary(summary), faults: faultsOf(summary), regressions: regressionsOf(summary) };
}

async function stream(flags: StreamOptions & OptionValues): Promise<Outcome> {
  const { runStream } = await import('../../harness/bench/bench.js');
  const { summarizeStream } = await import('../../harness/bench/stream/summary.js');
  const { formatStream, streamFaults, streamRegressions } = await import('../../harness/bench/stream/print.js');
  const summary = summarizeStream(await runStream({ ...flags, pauseMs: flags.pause }));
  return {
    summary,
    text: formatStream(summary),
    faults: streamFaults(summary),
    regressions: streamRegressions(summary),
  };
}

function streamOption(flags: string, help: string): Option {
  return new Option(flags, help).implies({ stream: true }).conflicts(FOR_REPEATS);
}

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
    .addOption(
      new Option('--stream', 'run each statement once, in order, in each arm, and count every call').conflicts(
        FOR_REPEATS,
      ),
    )
    .addOption(
      streamOption(
        '--arms <list>',
        "a stream's arms besides postgres: tuned, a model's name, auto, postgres-again",
      ).argParser((list) => list.split(',').map((name) => name.trim())),
    )
    .addOption(
      streamOption('--clients <n>', 'connections that share the stream').argParser(wholeNumber(1, 1000)).default(1),
    )
    .addOption(
      streamOption('--pause <ms>', "how long a stream's client waits after each call")
        .argParser(wholeNumber(0, 2 ** 31 - 1))
        .default(0),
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
      "an arm under rowcast.mode = auto, with the first model's counts; outside a stream, each statement is learned, then timed",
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
    .option('--fail-on-regression', 'exit 1 if a model or auto makes any statement or call slower')
    .addOption(jsonOption())
    .action(async (flags) => {
      const { target, workload, scenario, model = [], timeout, set } = flags;
      const options = {
        ...flags,
        ...{ targets: target, workloads: workload, scenarios: scenario, models: model },
        ...{ timeoutMs: timeout, settings: set, progress: printProgress },
      };
      const { summary, text, faults, regressions } = await (flags.stream ? stream(options) : repeat(options));
      if (flags.json) printJson(summary);
      else console.log(text);
      printProgress(`\nEvery execution is in ${flags.log}, which "rowcast report" draws.`);
      const reasons = [...faults, ...(flags.failOnRegression ? regressions : [])];
      if (reasons.length > 0) throw new RowcastError(reasons.join('\n'));
    });
}
