import { type Command, Option } from 'commander';
import type { Setting } from '../../daemon/settings.js';
import { SETTING_NAMES, SETTINGS, spelled } from '../../daemon/settings.js';
import { collect } from '../flags.js';

export function define(command: Command): void {
  command
    .option('--config <file>', 'settings as YAML or JSON, named as the flags are')
    .addHelpText('after', '\nEach flag is also an environment variable: --max-wait-ms is ROWCAST_MAX_WAIT_MS.')
    .action(async (flags) => {
      (await import('../../daemon/upkeep/heap.js')).keepHeapSmall();
      const { serve } = await import('../../daemon/serve.js');
      await serve(flags);
    });
  for (const name of SETTING_NAMES) {
    const { default: fallback, argument, help }: Setting = SETTINGS[name];
    // Commander is given no default, or it would override the environment and the file.
    const shown = argument && String(fallback) ? ` (default: ${fallback})` : '';
    const option = new Option(`--${spelled(name)}${argument ? ` <${argument}>` : ''}`, help + shown);
    command.addOption(Array.isArray(fallback) ? option.argParser(collect) : option);
  }
}
