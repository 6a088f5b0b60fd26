import { type Command, Option } from 'commander';
import { collect, dbOption, jsonOption, printJson, printProgress, seedOption, wholeNumber } from '../flags.js';
import { dataOption } from './scenario.js';

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .addOption(dataOption())
    .option('--scenario <folder>', 'train on its train.sql, and score in and out of distribution')
    .option('--workload <file>', 'score on these statements instead (repeatable)', collect)
    .option('--model <file>', 'a model file to score (repeatable)', collect)
    .option('--kind <kind[:name=value,...]>', 'a kind to train and score, with settings (repeatable)', collect)
    .addOption(
      new Option('--train <file>', 'with --workload: the workload that kinds learn from').conflicts('scenario'),
    )
    .option(
      '--generate <n>',
      'training queries to generate (default: none for a scenario, else as for train)',
      wholeNumber(0),
    )
    .option('--subplans', 'score every sub-plan of each statement')
    .addOption(seedOption())
    .addOption(jsonOption())
    .addOption(new Option('--csv', 'print CSV').conflicts('json'))
    .action(async ({ workload, model, kind, json, csv, ...flags }) => {
      const { evaluate } = await import('../../research/accuracy/evaluate.js');
      const { evaluationToCsv, formatEvaluation } = await import('../../research/accuracy/format.js');
      const evaluation = await evaluate({
        ...flags,
        workloads: workload,
        models: model,
        kinds: kind,
        progress: printProgress,
      });
      if (json) printJson(evaluation);
      else console.log(csv ? evaluationToCsv(evaluation).trimEnd() : formatEvaluation(evaluation));
    });
}
