import type { Command } from 'commander';
import { jsonOption, printJson, printProgress } from '../flags.js';

export function define(command: Command): void {
  command
    .command('install')
    .description("build the extension and put it where LOAD 'rowcast' finds it")
    .option('--pg-config <path>', "the server's pg_config (default: $PG_CONFIG, or the one on the PATH)")
    .option('--into <folder>', "put the files here, and not in the server's folders")
    .addOption(jsonOption())
    .action(async ({ json, ...options }) => {
      const { installExtension } = await import('../../bridge/install.js');
      const installed = await installExtension(options);
      if (json) return printJson(installed);
      console.log(installed.files.join('\n'));
      printProgress(`Installed for PostgreSQL ${installed.version}. Try: LOAD 'rowcast'; SET rowcast.mode = on;`);
    });
}
