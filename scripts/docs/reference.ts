/**
 * Writes the reference of commands and settings from their definitions.
 *
 *   npx tsx scripts/docs/reference.ts [--check]     (--check fails if a page is out of date, and writes nothing)
 */
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import type { Command, Option } from 'commander';
import { EXTENSION_SOURCE } from '../../services/bridge/build.js';
import { dbOption, jsonOption, seedOption } from '../../services/cli/flags.js';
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

/** Flags that mean the same in many commands are explained once. */
const COMMON = [dbOption(), seedOption(), jsonOption()];

const isCommon = (option: Option): boolean =>
  COMMON.some(({ flags, description }) => option.flags === flags && option.description === description);

const item = (term: string, meaning: string): string => `- \`${term}\`: ${cell(meaning)}`;

function describeCommand(command: Command): string[] {
  const help = command.createHelp();
  const subcommands = command.commands.flatMap(describeCommand);
  const options = command.options.filter((option) => !option.hidden);
  if (options.length === 0 && subcommands.length > 0) return subcommands;
  const items = [
    ...help.visibleArguments(command).map((one) => item(help.argumentTerm(one), help.argumentDescription(one))),
    ...options.filter((one) => !isCommon(one)).map((one) => item(one.flags, help.optionDescription(one))),
  ];
  const common = options.filter(isCommon).map(({ long }) => `\`${long}\``);
  const summary = command.description().replace(/^./, (letter) => letter.toUpperCase());
  return [
    `## ${help.commandUsage(command).replace(/ [[<].*/, '')}`,
    `${summary}.${common.length > 0 ? ` Takes ${common.join(', ')}.` : ''}`,
    ...(items.length > 0 ? [items.join('\n')] : []),
    ...subcommands,
  ];
}

async function commandsPage(): Promise<string[]> {
  const program = await buildProgram(COMMAND_NAMES);
  return [
    '# Commands',
    'A command exits with 0 on success, 1 on a failure and 2 on wrong usage. Many share these flags ' +
      '(see [connection strings](connection-strings.md)):',
    COMMON.map((option) => item(option.flags, program.createHelp().optionDescription(option))).join('\n'),
    ...program.commands.flatMap(describeCommand),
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
