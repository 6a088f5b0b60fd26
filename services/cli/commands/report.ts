import type { Command } from 'commander';

export function define(command: Command): void {
  command
    .argument('<file>', 'the log of rowcast bench, or the output of rowcast evaluate --json')
    .option('--out <file>', "the file to write (default: the input's name, ending in .html)")
    .option('--run <id>', "which of a log's runs to draw (default: the last)")
    .action(async (file, flags) => {
      const { writeReport } = await import('../../research/report/report.js');
      console.log(await writeReport(file, flags));
    });
}
