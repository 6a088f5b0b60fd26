/** The evidence that a table has changed since training, and the verdict drawn from it. */

/** The cumulative statistics system's counters for one table, since they were last reset. */
export interface WriteCounters {
  readonly inserted: number;
  readonly updated: number;
  readonly deleted: number;
  /** Rows written since the last ANALYZE. */
  readonly unanalyzed: number;
  /** The last ANALYZE, in milliseconds since 1970; 0 if the counters know of none. */
  readonly analyzedAt: number;
  /** The four counts were rounded down to a multiple of this, so that a repeated request stays the same. */
  readonly step?: number;
  /** ANALYZE ran moments ago, so it may have seen writes that their sessions have not yet reported. */
  readonly lagging?: boolean;
}

/** One relation that holds rows: a plain table, a leaf partition, or a member of an inheritance tree. */
export interface Storage {
  readonly oid: number;
  /** pg_class.relfilenode, which TRUNCATE, VACUUM FULL and CLUSTER replace. 0 for a foreign table. */
  readonly file: number;
  readonly pages: number;
  /** The planner's estimate of its rows. */
  readonly tuples: number;
  /** The transaction that wrote its statistics. Absent if it has none. */
  readonly analyzeXid?: number;
  /** Absent where they cannot be had: on a standby, under track_counts = off, and in the planner before 15. */
  readonly writes?: WriteCounters;
}

/** What PostgreSQL knew of a table just before training read it. */
export interface TableState {
  /** The first transaction that had not finished, modulo 2^32. */
  readonly xid: number;
  readonly storage: readonly Storage[];
  /** By column number: the chance that two rows have the same value, going by PostgreSQL's statistics. */
  readonly skew: Readonly<Record<number, number>>;
}

const REASON_TEXTS = {
  inserts: 'inserts',
  updates: 'updates',
  deletes: 'deletes',
  rewritten: 'truncated or rewritten',
  partitions_added: 'partitions added',
  partitions_dropped: 'partitions dropped',
  counters_reset: 'write counters reset',
  uncounted_writes: 'writes that were not counted',
  statistics_moved: "PostgreSQL's statistics contradict the model",
  keys_moved: 'join keys moved',
  changed_column: 'a column dropped or retyped',
  recreated_table: 'recreated',
  dropped_table: 'dropped',
  empty_at_training: 'empty at training',
  unknown_table: 'not in the model',
} as const;

export type ChangeReason = keyof typeof REASON_TEXTS;

export const CHANGE_REASONS = Object.keys(REASON_TEXTS) as ChangeReason[];

/** From this share of changed rows on, a table is called stale. */
export const STALE_SHARE = 0.05;

/** These make a table stale however few of its rows have changed. */
const STALE_REASONS: readonly ChangeReason[] = ['statistics_moved', 'keys_moved', 'changed_column'];

/** With one of these, the model has nothing of the table, and a share of its rows would say nothing. */
function isWholeTable(reasons: readonly ChangeReason[]): boolean {
  return ['recreated_table', 'dropped_table', 'empty_at_training', 'unknown_table'].includes(reasons[0]);
}

export interface Freshness {
  /** The model has lost enough of its authority over the table that it should be trained again. */
  readonly stale: boolean;
  /** The share of the rows that has changed, from 0 to 1. */
  readonly share: number;
  /** Empty if nothing has changed. */
  readonly reasons: readonly ChangeReason[];
}

export interface TableChange extends Freshness {
  readonly schema: string;
  readonly name: string;
}

export function freshnessOf(share: number, reasons: readonly ChangeReason[]): Freshness {
  const stale = share >= STALE_SHARE || reasons.some((reason) => STALE_REASONS.includes(reason));
  return { stale, share: Number(share.toPrecision(3)), reasons };
}

/** Such as "14% of rows changed: updates, inserts". */
export function describeChange({ share, reasons }: Freshness): string {
  if (reasons.length === 0) return 'unchanged';
  const texts = reasons.map((reason) => REASON_TEXTS[reason]).join(', ');
  if (share === 0 || isWholeTable(reasons)) return texts;
  return `${share < 0.01 ? 'under 1' : Math.round(100 * share)}% of rows changed: ${texts}`;
}

/** Reads what `describeChange` wrote, with the share as precise as the text has it. */
export function parseChange(text: string): Freshness {
  const [, under, percent, texts] = /^(?:(under )?(\d+)% of rows changed: )?(.*)$/s.exec(text) ?? [];
  const reasons = texts.split(', ').flatMap((part) => CHANGE_REASONS.filter((key) => REASON_TEXTS[key] === part));
  const share = percent === undefined ? Number(isWholeTable(reasons)) : Number(percent) / (under ? 200 : 100);
  return freshnessOf(share, reasons);
}
