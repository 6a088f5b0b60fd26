import type { Command } from 'commander';
import { RowcastError } from '../../support/errors.js';
import { dbOption, jsonOption, printJson, printProgress, wholeNumber } from '../flags.js';

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .option('--dry-run', 'say what would change, and change nothing')
    .option('--model <file>', 'start from a model made by rowcast train; its kind and exclusions are kept')
    .option('--kind <kind>', 'the kind of model to train and keep, such as seconcdf-mscn (default: synopsis)')
    .option('--folder <path>', "a new folder for the daemon's files (default: /var/lib/rowcast-NAME for root)")
    .option('--detached', 'run the daemon without systemd, even where there is one')
    .option('--wait <seconds>', 'how long to wait for the first model; it is trained either way', wholeNumber(0), 120)
    .addOption(jsonOption())
    .action(async ({ json, ...flags }) => {
      const { enable } = await import('../../operations/enable/enable.js');
      const { formatEnabled, formatPlan } = await import('../../operations/enable/format.js');
      const interruption = new AbortController();
      for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
        process.once(signal, () => interruption.abort(new RowcastError(`Interrupted by ${signal}.`)));
      }
      const result = await enable({
        ...flags,
        signal: interruption.signal,
        progress: printProgress,
        onPlan: (database, changes) => json || console.log(formatPlan(database, changes, flags.dryRun)),
      });
      if (json) printJson(result);
      else if (!flags.dryRun) console.log(formatEnabled(result));
    });
}
