/** The figures and words that the status page and `rowcast status` share. */
import { LONGEST_WINDOW_MS } from '../../guard/figures.js';
import type { Choice, IncidentStatus, StatementStatus, Summary } from '../../guard/status.js';
import type { TableChange } from '../../query/changes.js';

type Figures = Pick<StatementStatus, 'calls' | 'state' | 'choice' | 'saved_ms' | 'trial_ms' | 'total_ms' | 'slow_ms'>;

export interface Overview extends Omit<Summary, 'advice'> {
  readonly statements: number;
  /** Those that run another plan than PostgreSQL's. */
  readonly changed: number;
  readonly learning: number;
  readonly pinned: number;
}

export const INCIDENT_NAMES = { flip: 'plan flip', rescue: 'rescue' } as const;

export const CHOICE_TEXTS: Readonly<Record<Choice, string>> = {
  postgres: "PostgreSQL's own plan",
  counts: "the model's row counts",
  feedback: 'row counts seen in execution',
  custom_plan: 'a plan for each set of parameters',
  no_jit: 'no JIT compilation',
  cached_costs: 'costs for cached data',
  counts_cached_costs: "the model's row counts, and costs for cached data",
  no_nestloop: 'no nested loops',
  counts_serial: "the model's row counts, and no parallel workers",
  counts_parallel: "the model's row counts, and a lower bar for parallel workers",
  no_indexscan: 'no index scans',
  counts_no_hashjoin: "the model's row counts, and nested loops only",
  no_seqscan: 'no sequential scans',
  cached_subquery: 'a subquery run once for each set of outer values',
  split_or: 'a scan for each arm of an OR',
  implied_bound: 'the bound that an OR implies',
  hashed_not_in: 'a hashed NOT IN',
  join_limits: 'higher collapse limits',
  more_memory: 'more work_mem',
  last_good: 'its last good plan',
};

/** Without the guard's own summary, as from an older extension or daemon, the statements' sums stand in. */
export function overviewOf(statements: readonly Figures[], summary?: Summary & { accuracy?: unknown }): Overview {
  const sum = (figure: (statement: Figures) => number | boolean): number =>
    statements.reduce((total, statement) => total + Number(figure(statement)), 0);
  const [saved, trials] = [sum(({ saved_ms }) => saved_ms), sum(({ trial_ms }) => trial_ms)];
  const {
    advice: _,
    accuracy: _accuracy,
    ...headline
  } = summary ?? {
    ...{ calls: sum(({ calls }) => calls), saved_ms: saved, saved_is_floor: false, trial_ms: trials },
    ...{ wasted_ms: 0, refresh_ms: 0, net_ms: saved - trials, total_ms: sum(({ total_ms }) => total_ms) },
    ...{ unwatched_ms: 0, advice: [], accuracy: null },
  };
  return {
    statements: statements.length,
    changed: sum(({ choice }) => choice !== 'postgres'),
    learning: sum(({ state }) => state === 'learning'),
    pinned: sum(({ state }) => state === 'pinned'),
    ...headline,
  };
}

const WEIGHTS = {
  slow: ({ slow_ms }: Figures) => slow_ms,
  saved: ({ saved_ms }: Figures) => Math.abs(saved_ms),
  total: ({ total_ms }: Figures) => total_ms,
};

export type Order = keyof typeof WEIGHTS;
export const ORDERS = Object.keys(WEIGHTS) as Order[];

/** Ties go to the greater gain or loss, and then to the statement that takes more time. */
export function inOrder<T extends Figures>(statements: readonly T[], order: Order = 'slow'): T[] {
  const weights = [WEIGHTS[order], WEIGHTS.saved, WEIGHTS.total];
  return statements.toSorted((a, b) => weights.reduce((lead, weight) => lead || weight(b) - weight(a), 0));
}

const WINDOW_UNITS: Readonly<Record<string, number>> = { m: 60_000, min: 60_000, h: 3_600_000, d: 86_400_000 };

/** Such as 90m, 2h or 7d, in milliseconds. Undefined for anything else, and past the week that the guard keeps. */
export function parseWindow(text: string): number | undefined {
  const [, count, unit] = /^(\d+(?:\.\d+)?) ?(m|min|h|d)$/.exec(text) ?? [];
  const ms = Number(count) * WINDOW_UNITS[unit];
  return ms > 0 && ms <= LONGEST_WINDOW_MS ? ms : undefined;
}

/** Flips are rarer and graver than rescues. Within each kind the latest come first. */
export function flipsFirst<T extends Pick<IncidentStatus, 'kind' | 'last_at'>>(incidents: readonly T[]): T[] {
  return incidents.toSorted((a, b) => a.kind.localeCompare(b.kind) || Date.parse(b.last_at) - Date.parse(a.last_at));
}

export function stalestFirst<T extends TableChange>(tables: readonly T[]): T[] {
  const byName = (a: T, b: T): number => a.schema.localeCompare(b.schema) || a.name.localeCompare(b.name);
  return tables.toSorted((a, b) => Number(b.stale) - Number(a.stale) || b.share - a.share || byName(a, b));
}

const UNITS = [
  ['days', 86_400_000],
  ['h', 3_600_000],
  ['min', 60_000],
] as const;

/** Three digits, in the largest unit of which there are two or more, or in seconds from one on. */
export function formatDuration(ms: number | null): string {
  if (ms === null) return '-';
  const length = Math.abs(ms);
  const [unit, size] = UNITS.find(([, one]) => length >= 2 * one) ?? (length >= 999.5 ? ['s', 1000] : ['ms', 1]);
  const digits = { maximumSignificantDigits: length < 1 ? 2 : 3 };
  return length < 0.005 ? '0 ms' : `${(ms / size).toLocaleString('en', digits)} ${unit}`;
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString('en')} ${noun}${count === 1 ? '' : 's'}`;
}

export const formatTime = (time: string): string => `${time.slice(0, 19).replace('T', ' ')} UTC`;

/** The net gain, as a share of what the watched statements would have taken without Rowcast. */
export function gainOf({ net_ms, total_ms, refresh_ms }: Overview): number {
  const withoutMs = total_ms + refresh_ms + net_ms;
  return withoutMs > 0 ? net_ms / withoutMs : 0;
}

/** A gain over a plan that was stopped is a floor, and a loss against one is a ceiling. */
export function describeGain(overview: Overview): string {
  const { net_ms, saved_is_floor: isFloor } = overview;
  const share = `${Math.abs(100 * gainOf(overview)).toFixed(1)}%`;
  const time = formatDuration(Math.abs(net_ms));
  return net_ms >= 0
    ? `Saved ${isFloor ? 'at least ' : ''}${time} after all costs: ${share} of what the watched statements would have taken.`
    : `Rowcast has not been measured to pay off so far: it cost ${isFloor ? 'at most ' : ''}${time} more than it saved (${share}).`;
}

export function describeCosts({ saved_ms, saved_is_floor, trial_ms, wasted_ms, refresh_ms }: Overview): string {
  const [saved, trials, wasted, refreshes] = [saved_ms, trial_ms, wasted_ms, refresh_ms].map(formatDuration);
  const gain = `Better plans saved ${saved_is_floor ? 'at least ' : ''}${saved}.`;
  return `${gain} Trials cost ${trials}, wasted attempts ${wasted}, and refreshes ${refreshes}.`;
}

export function describeUnwatched({ unwatched_ms, total_ms, trial_ms }: Overview): string {
  const share = (100 * unwatched_ms) / (unwatched_ms + total_ms - trial_ms || 1);
  return `Statements that are not watched took ${formatDuration(unwatched_ms)}, or ${share.toFixed(0)}% of the time.`;
}

type Times = Pick<StatementStatus, 'choice' | 'postgres_ms' | 'postgres_floor_ms' | 'chosen_ms'>;

export function formatPostgresTime({ postgres_ms, postgres_floor_ms }: Times): string {
  return postgres_floor_ms ? `> ${formatDuration(postgres_floor_ms)}` : formatDuration(postgres_ms);
}

/** Such as "3.2× faster". Undefined while PostgreSQL's plan is in use, or the times do not tell. */
export function describeSpeed({ choice, postgres_ms, postgres_floor_ms, chosen_ms: ours }: Times): string | undefined {
  const theirs = postgres_ms ?? postgres_floor_ms;
  if (choice === 'postgres' || !theirs || !ours || (postgres_ms === null && theirs <= ours)) return undefined;
  const factor = Math.max(theirs / ours, ours / theirs);
  const bound = postgres_ms === null ? '> ' : '';
  return `${bound}${factor.toFixed(factor < 10 ? 1 : 0)}× ${ours <= theirs ? 'faster' : 'slower'}`;
}

/** What it was like, what was done, and who suffered. The cause is a sentence of its own. */
export function describeIncident(incident: Omit<IncidentStatus, 'queryid' | 'cause' | 'postgres_plan'>): string {
  const { usual_ms, paused_ms, chosen_ms, action, choice, suffered_calls, occurrences, first_at } = incident;
  const before = usual_ms === null ? '' : `It used to take ${formatDuration(usual_ms)}. `;
  const done = {
    reverted: `Rowcast went back to the last good plan, which took ${formatDuration(chosen_ms)}`,
    switched: `Rowcast switched to a plan with ${CHOICE_TEXTS[choice]}, which took ${formatDuration(chosen_ms)}`,
    nothing: 'Rowcast found no faster plan',
  }[action];
  const repeats = occurrences > 1 ? ` It was seen ${counted(occurrences, 'time')} since ${formatTime(first_at)}.` : '';
  const paused = `PostgreSQL's plan was still running after ${formatDuration(paused_ms)}`;
  return `${before}${paused}. ${done}. ${counted(suffered_calls, 'call')} suffered.${repeats}`;
}
