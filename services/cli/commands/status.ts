import { type Command, InvalidArgumentError, Option } from 'commander';
import { ORDERS, type Order, parseWindow } from '../../daemon/page/overview.js';
import { type Choice, PINNABLE } from '../../guard/status.js';
import type { Overruling } from '../../operations/status/status.js';
import { RowcastError } from '../../support/errors.js';
import { dbOption, jsonOption, printJson, wholeNumber } from '../flags.js';

const DONE = { pin: 'Pinned', unpin: 'Unpinned', reset: 'Forgot' } as const;

interface Flags extends Partial<Record<Overruling['action'], Overruling>> {
  readonly db?: string;
  readonly json?: boolean;
  readonly limit: number;
  readonly statement?: string;
  readonly since?: number;
  readonly sort: Order;
}

function queryId(text: string): string {
  if (/^-?\d{1,19}$/.test(text) && BigInt.asIntN(64, BigInt(text)) === BigInt(text)) return BigInt(text).toString();
  throw new InvalidArgumentError('Give a query id as "rowcast status" lists it.');
}

function window(text: string): number {
  const ms = parseWindow(text);
  if (ms === undefined) throw new InvalidArgumentError('Give a time such as 30m, 12h or 2d, of at most 7d.');
  return ms;
}

function pinning(text: string): Overruling {
  const [id, choice, extra] = text.split('=');
  if (!PINNABLE.includes(choice as Choice) || extra !== undefined) {
    throw new InvalidArgumentError(`Write it as QUERYID=CHOICE. The choices are: ${PINNABLE.join(', ')}.`);
  }
  return { action: 'pin', queryid: queryId(id), choice: choice as Choice };
}

async function change({ db, json }: Flags, overruling: Overruling): Promise<void> {
  const { overrule } = await import('../../operations/status/status.js');
  const statements = await overrule(db, overruling);
  if (statements === 0 && overruling.queryid !== null) throw notWatched(overruling.queryid);
  if (json) printJson({ ...overruling, statements });
  else console.log(`${DONE[overruling.action]} ${statements} ${statements === 1 ? 'statement' : 'statements'}.`);
}

function notWatched(queryid: string): RowcastError {
  return new RowcastError(
    `No statement with query id ${queryid} is watched in this database. "rowcast status" lists those that are.`,
  );
}

async function show({ db, json, limit, statement, since, sort }: Flags): Promise<void> {
  const { readStatus } = await import('../../operations/status/status.js');
  const { formatIncident, formatStatement, formatStatus, terminalWidth } = await import(
    '../../operations/status/print.js'
  );
  const status = await readStatus(db, { windowMs: since, order: sort });
  const layout = { limit, width: terminalWidth() };
  if (statement === undefined) {
    if (json) printJson(status);
    else console.log(formatStatus(status, layout));
    if (status.problems.statements || status.problems.library) process.exitCode = 1;
    return;
  }
  if (status.problems.statements) throw new RowcastError(status.problems.statements);
  const statements = status.statements.filter((one) => one.queryid === statement || one.queryids?.includes(statement));
  const ids = [statement, ...statements.flatMap(({ queryids }) => queryids ?? [])];
  const incidents = status.incidents.filter(({ queryid }) => queryid !== null && ids.includes(queryid));
  if (statements.length + incidents.length === 0) throw notWatched(statement);
  const texts = [
    ...statements.map((one) => formatStatement(one, layout)),
    ...incidents.map((one) => formatIncident(one, layout)),
  ];
  if (json) printJson({ ...status, statements, incidents });
  else console.log(texts.join('\n\n'));
}

export function define(command: Command): void {
  command
    .addOption(dbOption())
    .addOption(jsonOption())
    .option('--limit <n>', 'the most statements and tables to list; --json has them all', wholeNumber(1), 20)
    .option('--since <time>', 'count only the last 30m, 12h, 7d or so (default: all time)', window)
    .addOption(
      new Option('--sort <order>', 'list statements by their time in slow calls, time saved or total time')
        .choices(ORDERS)
        .default('slow'),
    )
    .option(
      '--statement <queryid>',
      "show this statement and its incidents in full, with PostgreSQL's plan beside the chosen one",
      queryId,
    )
    .addOption(
      new Option('--pin <queryid=choice>', `always plan the statement this way, without trials: ${PINNABLE.join(', ')}`)
        .argParser(pinning)
        .conflicts(['statement', 'unpin', 'reset']),
    )
    .addOption(
      new Option('--unpin <queryid>', 'let the measurements decide again')
        .argParser((text) => ({ action: 'unpin', queryid: queryId(text) }))
        .conflicts(['statement', 'reset']),
    )
    .addOption(
      new Option(
        '--reset <queryid>',
        'forget all that is known of the statement, or with "all", of the database; pins too',
      )
        .argParser((text) => ({ action: 'reset', queryid: text === 'all' ? null : queryId(text) }))
        .conflicts('statement'),
    )
    .action((flags: Flags) => {
      const overruling = flags.pin ?? flags.unpin ?? flags.reset;
      return overruling ? change(flags, overruling) : show(flags);
    });
}
