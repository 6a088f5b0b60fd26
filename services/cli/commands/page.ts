import type { Command } from 'commander';
import { dbOption, printProgress, wholeNumber } from '../flags.js';

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .option('--port <n>', 'the port on 127.0.0.1 (default: any free one)', wholeNumber(1))
    .action(async (flags: { db?: string; port?: number }) => {
      const { openPage } = await import('../../operations/enable/page.js');
      const { giveUpRoot } = await import('../../operations/enable/accounts.js');
      const { url, account } = await openPage(flags);
      giveUpRoot(account);
      console.log(url);
      const { port } = new URL(url);
      printProgress(
        'Open this link in a browser. Whoever has it sees every statement, until you press Ctrl-C.\n' +
          `From another machine, first run: ssh -L ${port}:127.0.0.1:${port} THIS_HOST`,
      );
    });
}
