import type { Command } from 'commander';
import { dbOption, jsonOption, printJson } from '../flags.js';

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .option('--dry-run', 'say what would change, and change nothing')
    .addOption(jsonOption())
    .action(async ({ json, ...flags }) => {
      const { disable } = await import('../../operations/enable/disable.js');
      const { formatPlan } = await import('../../operations/enable/format.js');
      const result = await disable({
        ...flags,
        onPlan: (database, changes) => json || console.log(formatPlan(database, changes, flags.dryRun)),
      });
      if (json) printJson(result);
      else if (!flags.dryRun && result.changes.length > 0) {
        console.log(`Rowcast is off for "${result.database}". The extension's files stay installed.`);
      }
    });
}
