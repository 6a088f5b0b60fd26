/**
 * Writes the reference of commands and settings from their definitions.
 *
 *   npx tsx scripts/docs/reference.ts [--check]     (--check fails if a page is out of date, and writes nothing)
 */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command } from 'commander';
import { EXTENSION_SOURCE } from '../../services/bridge/build.js';
import { buildProgram, COMMAND_NAMES } from '../../services/cli/program.js';
import { startLocalServer } from '../../services/harness/postgres/local-server.js';
import { packagePath } from '../../services/support/package-files.js';
import { connect } from '../../services/trainer/database/connection.js';

const NOTICE = '<!-- Written by scripts/docs/reference.ts. Change the definitions, and run it. -->';

const cell = (text: string): string => text.replace(/[|<>*]/g, '\\$&').replace(/\s+/g, ' ');
const code = (text: string): string => `\`${text.replaceAll('|', '\\|')}\``;

function table(head: readonly string[], rows: readonly (readonly string[])[]): string {
  return [head, head.map(() => '---'), ...rows].map((row) => `| ${row.join(' | ')} |`).join('\n');
}

function describeCommand(command: Command): string[] {
  const help = command.createHelp();
  const subcommands = command.commands.flatMap(describeCommand);
  const rows = [
    ...help.visibleArguments(command).map((one) => [code(help.argumentTerm(one)), cell(help.argumentDescription(one))]),
    ...command.options
      .filter((option) => !option.hidden)
      .map((option) => [code(option.flags), cell(help.optionDescription(option))]),
  ];
  if (rows.length === 0 && subcommands.length > 0) return subcommands;
  const usage = help.commandUsage(command);
  const summary = command.description().replace(/^./, (letter) => letter.toUpperCase());
  const parts = [`## ${usage.replace(/ [[<].*/, '')}`, `${summary}.`, code(usage)];
  return [...parts, ...(rows.length > 0 ? [table(['argument or flag', 'meaning'], rows)] : []), ...subcommands];
}

async function commandsPage(): Promise<string[]> {
  return [
    '# Commands',
    'A command exits with 0 on success, 1 on a failure and 2 on wrong usage. [Connections](connection-strings.md) has the forms ' +
      'of `--db`. Each flag of `serve` is also an environment variable and a key of its [config file](../operating/daemon.md).',
    ...(await buildProgram(COMMAND_NAMES)).commands.flatMap(describeCommand),
  ];
}

/** pg_settings leaves out the settings that hold a secret, so those are read from the source. */
function hiddenSettings(shown: readonly string[]): string[][] {
  return readdirSync(EXTENSION_SOURCE, { recursive: true, encoding: 'utf8' })
    .filter((name) => name.endsWith('.c'))
    .flatMap((name) => [
      ...readFileSync(join(EXTENSION_SOURCE, name), 'utf8').matchAll(/DefineCustomStringVariable\("(.*?)",\s*"(.*?)"/g),
    ])
    .filter(([, name, summary]) => !shown.includes(name) && !summary.startsWith('Internal'))
    .map(([, name, summary]) => [code(name), 'none', 'superuser', cell(summary)]);
}

async function settingsPage(): Promise<string[]> {
  const server = await startLocalServer({ extension: true, settings: { shared_preload_libraries: 'rowcast' } });
  const client = await connect(server.url);
  const { rows } = await client
    .query(`SELECT name, current_setting(name) AS value, context, concat_ws(' ', short_desc, extra_desc) AS meaning
            FROM pg_settings WHERE name LIKE 'rowcast.%'`)
    .finally(() => client.end().then(server.stop));
  const settings = rows.map(({ name, value, context, meaning }) => [
    code(name),
    value === '' ? 'none' : code(value),
    context === 'user' ? 'anyone' : context,
    cell(meaning),
  ]);
  const all = [...settings, ...hiddenSettings(rows.map(({ name }) => name))].sort(([a], [b]) => (a < b ? -1 : 1));
  return [
    '# Settings',
    "The extension's settings in PostgreSQL. None needs a restart.",
    table(['setting', 'default', 'set by', 'meaning'], all),
  ];
}

for (const [name, parts] of [
  ['commands.md', await commandsPage()],
  ['settings.md', await settingsPage()],
] as const) {
  const [path, text] = [packagePath('docs', 'reference', name), `${[NOTICE, ...parts].join('\n\n')}\n`];
  if (!process.argv.includes('--check')) writeFileSync(path, text);
  else if (readFileSync(path, 'utf8') !== text) {
    console.error(`docs/reference/${name} is out of date. Run: npx tsx scripts/docs/reference.ts`);
    process.exitCode = 1;
  }
}
