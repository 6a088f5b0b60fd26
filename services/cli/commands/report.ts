import type { Command } from 'commander';

export function addReport(program: Command): void {
  program
    .command('report')
    .description('draw a bench log or an evaluation as one HTML file, and print its path')
    .argument('<file>', 'the log of rowcast bench, or the output of rowcast evaluate --json')
    .option('--out <file>', "the file to write (default: the input's name, ending in .html)")
    .option('--run <id>', "which of a log's runs to draw (default: the last)")
    .action(async (file, flags) => {
      const { writeReport } = await import('../../harness/report/report.js');
      console.log(await writeReport(file, flags));
    });
}
