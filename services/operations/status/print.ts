/** A status as text for a terminal. */
import { ACCURACY_TITLE, accuracyRows } from '../../daemon/page/accuracy.js';
import {
  CHOICE_TEXTS,
  counted,
  describeCosts,
  describeGain,
  describeIncident,
  describeSpeed,
  describeUnwatched,
  formatDuration,
  formatPostgresTime,
  formatTime,
  INCIDENT_NAMES,
} from '../../daemon/page/overview.js';
import { previewsOf } from '../../daemon/page/previews.js';
import { describeChange } from '../../query/changes.js';
import { formatTable } from '../../support/figures.js';
import type { IncidentRow, StatementRow, Status } from './status.js';

export interface Layout {
  /** The most statements, and the most tables, to list. */
  readonly limit: number;
  /** The terminal's, in characters. */
  readonly width: number;
}

/** Incidents take several lines each, and must not push the statements off the screen. */
const STATEMENTS_PER_INCIDENT = 4;

/** Output that goes to no terminal gets 120 columns. */
export function terminalWidth(): number {
  return Math.max(40, process.stdout.columns || 120);
}

/** Control characters in a user's text must not reach the terminal, nor may those that turn its direction. */
const printable = (text: string): string => text.replace(/[^\P{Cc}\n]|\p{Bidi_Control}/gu, ' ');
const oneLine = (text: string): string => printable(text).replace(/\s+/g, ' ').trim();

function previewsIn({ statements, incidents }: Status, { width }: Layout): (query: string) => string {
  const texts = [...statements, ...incidents].map(({ query }) => oneLine(query));
  const previewOf = previewsOf(texts, width - 4);
  return (query) => `    ${previewOf(oneLine(query))}`;
}

function headline({ database, mode, window_ms, totals, advice, problems }: Status): string[] {
  const { statements, changed, learning, pinned, calls } = totals;
  const window = window_ms === null ? '' : ` Figures are for the last ${formatDuration(window_ms)}.`;
  const title = `Database ${oneLine(database)}: rowcast.mode is ${oneLine(mode)} for this role.${window}`;
  if (problems.statements) return [title];
  if (statements === 0 && calls === 0) {
    const cause =
      mode === 'auto' ? 'Each appears once it has taken a few milliseconds.' : 'That needs rowcast.mode = auto.';
    return [title, window ? 'No watched statement has run in that time.' : `No statement is watched yet. ${cause}`];
  }
  return [
    title,
    describeGain(totals),
    describeCosts(totals),
    `${counted(statements, 'statement')}, ${counted(calls, 'call')}: ${changed} on another plan than PostgreSQL's, ` +
      `${learning} learning, ${pinned} pinned.`,
    ...(problems.incidents ? [] : [describeUnwatched(totals)]),
    ...advice.map(({ text }) => `Advice: ${oneLine(text)}`),
  ];
}

function incidentHead({ last_at, kind, queryid }: IncidentRow): string {
  return `${formatTime(last_at)}: ${INCIDENT_NAMES[kind]} of query id ${queryid ?? 'hidden'}`;
}

const sentences = (...texts: readonly (string | null)[]): string[] =>
  texts.flatMap((text) => (text ? [`    ${oneLine(text)}`] : []));

function incidentLines(status: Status, layout: Layout): string[] {
  const preview = previewsIn(status, layout);
  const shown = status.incidents.slice(0, Math.ceil(layout.limit / STATEMENTS_PER_INCIDENT));
  const rest = status.incidents.length - shown.length;
  return [
    ...shown.flatMap((one) => [incidentHead(one), preview(one.query), ...sentences(one.cause, describeIncident(one))]),
    ...(rest > 0 ? [`... and ${counted(rest, 'more incident')}. The view rowcast_incidents has them all.`] : []),
  ];
}

const formatSaved = ({ saved_ms, saved_is_floor }: StatementRow): string =>
  `${saved_is_floor ? '>= ' : ''}${formatDuration(saved_ms)}`;

function statementLines(status: Status, layout: Layout): string[] {
  const [{ statements }, { limit }] = [status, layout];
  if (statements.length === 0) return [];
  const shown = statements.slice(0, limit);
  const [head, ...rows] = formatTable(
    [
      ['query id', 'choice', 'state', 'calls', 'slow time', 'p95', 'PostgreSQL', 'chosen', 'speed', 'saved'],
      ...shown.map((one) => [
        one.queryid ?? 'hidden',
        one.choice,
        one.state,
        one.calls.toLocaleString('en'),
        one.slow_ms === 0 ? '' : formatDuration(one.slow_ms),
        formatDuration(one.p95_ms),
        formatPostgresTime(one),
        one.choice === 'postgres' ? '' : formatDuration(one.chosen_ms),
        describeSpeed(one) ?? '',
        one.saved_ms === 0 ? '' : formatSaved(one),
      ]),
    ],
    3,
  ).split('\n');
  const preview = previewsIn(status, layout);
  const below = ({ query, cause, reason }: StatementRow): string[] => [preview(query), ...sentences(cause, reason)];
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

function accuracyLines({ accuracy }: Status, { limit }: Layout): string[] {
  return accuracy ? [ACCURACY_TITLE, formatTable(accuracyRows(accuracy, limit))] : [];
}

export function formatStatus(status: Status, layout: Layout): string {
  const problems = Object.values(status.problems).flatMap((problem) => (problem ? [oneLine(problem)] : []));
  const lists = [incidentLines, statementLines, accuracyLines, tableLines].map((lines) => lines(status, layout));
  return [headline(status), ...lists, problems]
    .filter((lines) => lines.length > 0)
    .map((lines) => lines.join('\n'))
    .join('\n\n');
}

/** Side by side where the terminal is wide enough, and else one below the other. */
function plansOf(row: StatementRow | IncidentRow, postgresTime: string, width: number): string {
  const { choice, chosen_ms, postgres_plan, chosen_plan } = row;
  const column = (title: string, time: string, plan: string | null): string[] => [
    time === '-' ? title : `${title}: ${time}`,
    ...printable(plan || 'Not recorded yet.')
      .trimEnd()
      .split('\n')
      .map((line) => `  ${line}`),
  ];
  const left = column("PostgreSQL's plan", postgresTime, postgres_plan);
  if (choice === 'postgres') return left.join('\n');
  const right = column(`With ${CHOICE_TEXTS[choice]}`, formatDuration(chosen_ms), chosen_plan);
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
  const { queryid, role, userid, query, state, choice, cause, reason, calls, total_ms, trial_ms, p95_ms } = statement;
  return [
    `Query id ${queryid}, run by ${oneLine(role ?? `role OID ${userid}`)}: ${choice}, ${state}. ${oneLine(reason)}`,
    ...(cause ? [oneLine(cause)] : []),
    `${counted(calls, 'call')} took ${formatDuration(total_ms)}, ${formatDuration(trial_ms)} of it in trials. p95: ${formatDuration(p95_ms)}. Saved: ${formatSaved(statement)}.`,
    '',
    printable(query),
    '',
    plansOf(statement, formatPostgresTime(statement), width),
  ].join('\n');
}

/** One incident in full. */
export function formatIncident(incident: IncidentRow, { width }: Layout): string {
  const plans = plansOf(incident, `> ${formatDuration(incident.paused_ms)}`, width);
  return [incidentHead(incident), ...sentences(incident.cause, describeIncident(incident)), '', plans].join('\n');
}
