/** A status as text for a terminal. */
import { CHOICE_TEXTS, counted, describeGain, describeSpeed, formatDuration } from '../../daemon/page/overview.js';
import { describeChange } from '../../query/changes.js';
import { formatTable } from '../../support/figures.js';
import type { StatementRow, Status } from './status.js';

export interface Layout {
  /** The most statements, and the most tables, to list. */
  readonly limit: number;
  /** The terminal's, in characters. */
  readonly width: number;
}

/** Output that goes to no terminal gets 120 columns. */
export function terminalWidth(): number {
  return Math.max(40, process.stdout.columns || 120);
}

/** Control characters in a user's text must not reach the terminal, nor may those that turn its direction. */
const printable = (text: string): string => text.replace(/[^\P{Cc}\n]|\p{Bidi_Control}/gu, ' ');
const oneLine = (text: string): string => printable(text).replace(/\s+/g, ' ').trim();

function cut(text: string, width: number): string {
  const characters = [...text];
  return characters.length > width ? `${characters.slice(0, width - 3).join('')}...` : text;
}

function headline({ database, mode, totals, problems }: Status): string[] {
  const { statements, changed, learning, pinned, calls, saved_ms, trial_ms } = totals;
  const title = `Database ${oneLine(database)}: rowcast.mode is ${oneLine(mode)} for this role.`;
  if (problems.statements) return [title];
  if (statements === 0) {
    const cause =
      mode === 'auto' ? 'Each appears once it has taken a few milliseconds.' : 'That needs rowcast.mode = auto.';
    return [title, `No statement is watched yet. ${cause}`];
  }
  return [
    title,
    describeGain(totals),
    `${counted(statements, 'statement')}, ${counted(calls, 'call')}: ${changed} on another plan than PostgreSQL's, ` +
      `${learning} learning, ${pinned} pinned. Better plans saved ${formatDuration(saved_ms)}, and trials cost ${formatDuration(trial_ms)}.`,
  ];
}

function statementLines({ statements }: Status, { limit, width }: Layout): string[] {
  if (statements.length === 0) return [];
  const shown = statements.slice(0, limit);
  const [head, ...rows] = formatTable(
    [
      ['query id', 'choice', 'state', 'calls', 'PostgreSQL', 'chosen', 'speed', 'saved'],
      ...shown.map((one) => [
        one.queryid ?? 'hidden',
        one.choice,
        one.state,
        one.calls.toLocaleString('en'),
        formatDuration(one.postgres_ms),
        one.choice === 'postgres' ? '' : formatDuration(one.chosen_ms),
        describeSpeed(one) ?? '',
        one.saved_ms === 0 ? '' : formatDuration(one.saved_ms),
      ]),
    ],
    3,
  ).split('\n');
  const below = ({ query, reason }: StatementRow): string[] => [
    `    ${cut(oneLine(query), width - 4)}`,
    `    ${oneLine(reason)}`,
  ];
  const rest = statements.length > limit ? [`... and ${statements.length - limit} more. --limit shows them.`] : [];
  return [head, ...shown.flatMap((one, i) => [rows[i], ...below(one)]), ...rest];
}

function tableLines({ tables }: Status, { limit }: Layout): string[] {
  if (tables.length === 0) return [];
  const rows = tables
    .slice(0, limit)
    .map((one) => [oneLine(`${one.schema}.${one.name}`), one.stale ? 'stale' : 'fresh', describeChange(one)]);
  const rest = tables.slice(limit);
  const stale = rest.filter((one) => one.stale).length;
  return [
    formatTable([['table', 'state', 'since training'], ...rows], 3),
    ...(rest.length > 0 ? [`... and ${rest.length} more, ${stale} of them stale.`] : []),
  ];
}

export function formatStatus(status: Status, layout: Layout): string {
  const problems = Object.values(status.problems).flatMap((problem) => (problem ? [oneLine(problem)] : []));
  return [headline(status), statementLines(status, layout), tableLines(status, layout), problems]
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}

/** Side by side where the terminal is wide enough, and else one below the other. */
function plansOf(statement: StatementRow, width: number): string {
  const { choice, postgres_ms, chosen_ms, postgres_plan, chosen_plan } = statement;
  const column = (title: string, ms: number | null, plan: string | null): string[] => [
    ms === null ? title : `${title}: ${formatDuration(ms)}`,
    ...printable(plan || 'Not recorded yet.')
      .trimEnd()
      .split('\n')
      .map((line) => `  ${line}`),
  ];
  const left = column("PostgreSQL's plan", postgres_ms, postgres_plan);
  if (choice === 'postgres') return left.join('\n');
  const right = column(`With ${CHOICE_TEXTS[choice]}`, chosen_ms, chosen_plan);
  const rows = Array.from({ length: Math.max(left.length, right.length) }, (_, i) => [
    left[i] ?? '',
    '|',
    right[i] ?? '',
  ]);
  const beside = formatTable(rows, 3);
  return beside.split('\n').every((line) => line.length <= width) ? beside : [...left, '', ...right].join('\n');
}

/** One statement in full. */
export function formatStatement(statement: StatementRow, { width }: Layout): string {
  const { queryid, role, userid, query, state, choice, reason, calls, total_ms, saved_ms, trial_ms } = statement;
  return [
    `Query id ${queryid}, run by ${oneLine(role ?? `role OID ${userid}`)}: ${choice}, ${state}. ${oneLine(reason)}`,
    `${counted(calls, 'call')} took ${formatDuration(total_ms)}, ${formatDuration(trial_ms)} of it in trials. Saved: ${formatDuration(saved_ms)}.`,
    '',
    printable(query),
    '',
    plansOf(statement, width),
  ].join('\n');
}
