import { type Command, Option } from 'commander';
import { DEFAULTS } from '../../advice/context.js';
import { checkWritable, writeFileAtomically } from '../../support/atomic-file.js';
import { dbOption, jsonOption, printJson, printProgress, seedOption, wholeNumber } from '../flags.js';

interface Flags {
  readonly db?: string;
  readonly workload?: string;
  readonly sql?: boolean;
  readonly json?: boolean;
  readonly page: string | false;
  readonly budget: number;
  readonly timeout: number;
  readonly slow: number;
  readonly buildIndexes?: boolean;
  readonly role?: string;
  readonly seed: number;
}

/** The largest statement_timeout that PostgreSQL takes. */
const LONGEST_MS = 2 ** 31 - 1;

/** A page that nobody asked for by name is not worth refusing the advice. */
function writablePage(path: string, isDefault: boolean): string | undefined {
  try {
    checkWritable(path);
    return path;
  } catch (error) {
    if (!isDefault) throw error;
    printProgress('This folder is not writable, so there will be no page. Name a file for it with --page.');
    return undefined;
  }
}

async function run({ sql, json, page: path, budget, timeout, slow, ...flags }: Flags, command: Command): Promise<void> {
  const page = path && writablePage(path, command.getOptionValueSource('page') === 'default');
  const { advise, advicePage, adviceScript, adviceText } = await import('../../advice/index.js');
  const interrupt = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => interrupt.abort());
  const limits = { budgetMs: budget * 1000, timeoutMs: timeout, slowMs: slow };
  const advice = await advise({ ...flags, ...limits, interrupt: interrupt.signal, progress: printProgress });
  if (json) printJson(advice);
  else console.log(sql ? adviceScript(advice) : adviceText(advice));
  if (page) {
    writeFileAtomically(page, advicePage(advice));
    printProgress(`The plans are in ${page}.${sql || json ? '' : ' For a script of the fixes, add --sql.'}`);
  }
  if (interrupt.signal.aborted) process.exitCode = 130;
}

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .option('--workload <file>', 'SQL, a server log or an export of pg_stat_statements (default: pg_stat_statements)')
    .addOption(new Option('--sql', 'print only a script for psql, with the undoing of each fix').conflicts('json'))
    .addOption(jsonOption())
    .option('--page <file>', 'where the page with the plans is written', 'rowcast-advice.html')
    .option('--no-page', 'write no page')
    .option('--budget <seconds>', 'the most time for the whole run', wholeNumber(1), DEFAULTS.budgetMs / 1000)
    .option('--timeout <ms>', 'the most time for one execution', wholeNumber(1, LONGEST_MS), DEFAULTS.timeoutMs)
    .option('--slow <ms>', 'statements whose calls are all faster are not examined', wholeNumber(0), DEFAULTS.slowMs)
    .option(
      '--build-indexes',
      'build each index to measure it, which blocks writes to its table until advise gives way',
    )
    .option('--role <name>', 'advise settings for this role, and not for the whole database')
    .addOption(seedOption())
    .action(run);
}
