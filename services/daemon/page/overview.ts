/** The figures and words that the status page and `rowcast status` share. */
import type { Choice, StatementStatus } from '../../guard/status.js';
import type { TableChange } from '../../query/changes.js';

type Figures = Pick<StatementStatus, 'calls' | 'state' | 'choice' | 'saved_ms' | 'trial_ms' | 'total_ms'>;

export interface Overview {
  readonly statements: number;
  /** Those that run another plan than PostgreSQL's. */
  readonly changed: number;
  readonly learning: number;
  readonly pinned: number;
  readonly calls: number;
  readonly saved_ms: number;
  readonly trial_ms: number;
  /** Saved, less the trials. */
  readonly net_ms: number;
  readonly total_ms: number;
}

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

export function overviewOf(statements: readonly Figures[]): Overview {
  const sum = (figure: (statement: Figures) => number | boolean): number =>
    statements.reduce((total, statement) => total + Number(figure(statement)), 0);
  const [saved, trials] = [sum(({ saved_ms }) => saved_ms), sum(({ trial_ms }) => trial_ms)];
  return {
    statements: statements.length,
    changed: sum(({ choice }) => choice !== 'postgres'),
    learning: sum(({ state }) => state === 'learning'),
    pinned: sum(({ state }) => state === 'pinned'),
    calls: sum(({ calls }) => calls),
    saved_ms: saved,
    trial_ms: trials,
    net_ms: saved - trials,
    total_ms: sum(({ total_ms }) => total_ms),
  };
}

/** The greatest gains and losses come first, and then the statements that take most time. */
export function byImportance<T extends Figures>(statements: readonly T[]): T[] {
  return statements.toSorted((a, b) => Math.abs(b.saved_ms) - Math.abs(a.saved_ms) || b.total_ms - a.total_ms);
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

/** The net gain, as a share of what the watched statements would have taken without Rowcast. */
export function gainOf({ net_ms, total_ms }: Overview): number {
  return total_ms + net_ms > 0 ? net_ms / (total_ms + net_ms) : 0;
}

export function describeGain(overview: Overview): string {
  const share = `${Math.abs(100 * gainOf(overview)).toFixed(1)}%`;
  const time = formatDuration(Math.abs(overview.net_ms));
  return overview.net_ms >= 0
    ? `Saved ${time} after trials: ${share} of what the watched statements would have taken.`
    : `Trials have not paid off so far: the watched statements took ${time} longer (${share}).`;
}

/** Such as "3.2× faster". Undefined while PostgreSQL's plan is in use, or either time is unknown. */
export function describeSpeed(
  statement: Pick<StatementStatus, 'choice' | 'postgres_ms' | 'chosen_ms'>,
): string | undefined {
  const { choice, postgres_ms: theirs, chosen_ms: ours } = statement;
  if (choice === 'postgres' || !theirs || !ours) return undefined;
  const factor = Math.max(theirs / ours, ours / theirs);
  return `${factor.toFixed(factor < 10 ? 1 : 0)}× ${ours <= theirs ? 'faster' : 'slower'}`;
}
