/** How many of a table's rows have changed since training. docs/internals/trust.md gives the reasoning. */
import type { ChangeReason, Storage, TableState, WriteCounters } from '../../query/changes.js';
import type { TableRef } from '../../query/query.js';
import type { Table } from '../../query/schema.js';

/** Below this share, a change of size may be the noise of ANALYZE's sample. */
const SIZE_NOISE = 0.01;
/** What an ANALYZE implies where writes are not counted: autovacuum runs one when this share has changed. */
const AUTOANALYZE_SHARE = 0.1;

/** The share of new rows that is allowed for where the evidence may be incomplete. */
const UNSEEN_SHARE = 0.02;

export interface ChangedRows {
  /** Rows that the model has not seen, and rows that it saw and that are gone. An update is one of each. */
  readonly added: number;
  readonly removed: number;
  /** The part of `removed` that was in dropped partitions which the query may have pruned anyway, and its share. */
  readonly pruned?: { readonly rows: number; readonly share: number };
  /** The rows at training and now, of the partitions that the query reads. */
  readonly rowsThen: number;
  readonly rowsNow: number;
  /** PostgreSQL's statistics may be newer than the model. */
  readonly isAnalyzed: boolean;
  /** More may have changed than the evidence shows. */
  readonly isUncertain: boolean;
  readonly reasons: readonly ChangeReason[];
}

/** What a model that recorded no state can still tell of the time of its training. */
export interface Training {
  /** In milliseconds since 1970. */
  readonly trainedAt: number;
  hasTable(oid: number): boolean;
}

class Tally implements ChangedRows {
  added = 0;
  removed = 0;
  pruned?: ChangedRows['pruned'];
  rowsThen = 0;
  rowsNow = 0;
  isAnalyzed = false;
  isUncertain = false;
  readonly reasons: ChangeReason[] = [];

  count(reason: ChangeReason, added: number, removed: number): void {
    if (added <= 0 && removed <= 0) return;
    this.added += Math.max(0, added);
    this.removed += Math.max(0, removed);
    this.note(reason);
  }

  countWrites({ inserted, updated, deleted }: Writes): void {
    this.count('inserts', inserted, 0);
    this.count('updates', updated, updated);
    this.count('deletes', 0, deleted);
  }

  note(reason: ChangeReason): void {
    if (!this.reasons.includes(reason)) this.reasons.push(reason);
  }
}

type Writes = Pick<WriteCounters, 'inserted' | 'updated' | 'deleted'>;

/** A relation at training, with its part of the table's counted rows. */
interface TrainedStorage extends Storage {
  readonly rows: number;
}

const trainedStorage = new WeakMap<TableState, Map<number, TrainedStorage>>();

function storageByOid(table: Table, state: TableState): Map<number, TrainedStorage> {
  let byOid = trainedStorage.get(state);
  if (!byOid) {
    const total = state.storage.reduce((sum, { tuples }) => sum + tuples, 0);
    const shareOf = ({ tuples }: Storage): number => (total > 0 ? tuples / total : 1 / state.storage.length);
    byOid = new Map(state.storage.map((then) => [then.oid, { ...then, rows: table.rows * shareOf(then) }]));
    trainedStorage.set(state, byOid);
  }
  return byOid;
}

/** The planner guesses ten pages of rows for an empty table that was never vacuumed. */
function rowsIn({ file, pages, tuples }: Storage): number {
  return pages === 0 && file !== 0 ? 0 : tuples;
}

/** Whether `size` is within `noise` of the true size at training, or of the planner's guess at that time. */
function isSameSize(size: number, counted: number, planned: number, noise: number): boolean {
  const isNear = (other: number): boolean => Math.abs(size - other) <= Math.max(0.5, noise * other);
  return isNear(counted) || isNear(planned);
}

/** The rows that the relation's new pages hold. */
function rowsInNewPages(then: TrainedStorage, now: Storage, slackPages = 0): number {
  if (then.pages === 0) return rowsIn(now);
  return (Math.max(0, now.pages - then.pages - slackPages) * then.rows) / then.pages;
}

/** Without usable counters, the file, its length and a later ANALYZE are all the evidence. */
function compareUncounted(tally: Tally, then: TrainedStorage, now: Storage, isAnalyzed: boolean): void {
  if (now.file !== then.file) {
    tally.count('rewritten', rowsIn(now), then.rows);
    return;
  }
  const appended = rowsInNewPages(then, now);
  if (!isAnalyzed) {
    tally.count('uncounted_writes', appended, appended);
    return;
  }
  tally.isUncertain = true;
  if (now.pages === then.pages && isSameSize(now.tuples, then.rows, then.tuples, 0)) return;
  const added = Math.max(appended, now.tuples - then.rows, AUTOANALYZE_SHARE * then.rows);
  tally.count('uncounted_writes', added, then.rows + added - now.tuples);
}

/** Counters lag by seconds, at training as well as now, so they are checked against the file and its size. */
function compareCounted(tally: Tally, then: TrainedStorage, now: Storage, writes: Writes, isAnalyzed: boolean): void {
  const { updated, deleted } = writes;
  const isLagging = isAnalyzed && now.writes?.lagging === true;
  const [smaller, larger] = [Math.min(then.rows, then.tuples), Math.max(then.rows, then.tuples)];
  let { inserted } = writes;
  // ALTER TABLE ... USING changes values in a new file without counting a write.
  tally.isUncertain ||= isLagging || now.file !== then.file;

  if (now.file !== then.file) {
    // VACUUM FULL and CLUSTER write a new file too, but keep the rows and count no inserts.
    if (isLagging || inserted >= then.rows / 2 || rowsIn(now) - inserted <= smaller / 2) {
      tally.count('rewritten', Math.max(rowsIn(now), inserted), then.rows);
      return;
    }
  } else {
    // Inserts for which the file has no room happened before training, and were reported after it.
    const room = Math.max(rowsInNewPages(then, now), isAnalyzed ? now.tuples - larger : 0) + deleted + updated;
    if (inserted > room + then.rows / Math.max(2, then.pages)) inserted = room;
    const unexplained = rowsInNewPages(then, now, 1) - 2 * (inserted + updated + (now.writes?.step ?? 0));
    tally.count('uncounted_writes', unexplained, unexplained);
  }
  tally.countWrites({ inserted, updated, deleted });
  const missing = smaller + inserted - deleted - rowsIn(now);
  if ((isAnalyzed || now.file !== then.file) && missing > 2 * SIZE_NOISE * smaller) tally.count('deletes', 0, missing);
}

function compareStorage(tally: Tally, then: TrainedStorage, now: Storage, trainingXid: number): void {
  // Transaction ids wrap around, so they are ordered by their signed 32-bit difference.
  const isAnalyzed = now.analyzeXid !== undefined && ((now.analyzeXid - trainingXid) | 0) >= 0;
  tally.isAnalyzed ||= isAnalyzed;
  const [before, after] = [then.writes, now.writes];
  if (!before || !after) {
    compareUncounted(tally, then, now, isAnalyzed);
    return;
  }
  const writes = {
    inserted: after.inserted - before.inserted,
    updated: after.updated - before.updated,
    deleted: after.deleted - before.deleted,
  };
  const hasFallen = Math.min(writes.inserted, writes.updated, writes.deleted) <= -(after.step ?? 1);
  if (hasFallen || (isAnalyzed && after.analyzedAt <= before.analyzedAt + 1)) {
    const changedBefore = tally.added + tally.removed;
    compareUncounted(tally, then, now, isAnalyzed);
    if (hasFallen) tally.countWrites(after);
    if (tally.added + tally.removed > changedBefore) tally.note('counters_reset');
    return;
  }
  const [inserted, updated, deleted] = [writes.inserted, writes.updated, writes.deleted].map((n) => Math.max(0, n));
  compareCounted(tally, then, now, { inserted, updated, deleted }, isAnalyzed);
}

function compareWithState(table: Table, state: TableState, storage: readonly Storage[], ref: TableRef): ChangedRows {
  const tally = new Tally();
  const trained = storageByOid(table, state);
  const pruned = ref.pruned ?? [];
  let found = 0;
  for (const now of storage) {
    const then = trained.get(now.oid);
    if (!then) {
      tally.count('partitions_added', rowsIn(now), 0);
      tally.rowsNow += rowsIn(now);
      tally.isAnalyzed ||= rowsIn(now) > 0;
      continue;
    }
    found++;
    const changedBefore = tally.added + tally.removed;
    compareStorage(tally, then, now, state.xid);
    const isUnchanged = tally.added + tally.removed === changedBefore;
    tally.rowsThen += then.rows;
    tally.rowsNow +=
      isUnchanged || isSameSize(now.tuples, then.rows, then.tuples, SIZE_NOISE) ? then.rows : rowsIn(now);
  }
  for (const oid of pruned) if (trained.has(oid)) found++;
  if (found < trained.size) {
    const present = new Set([...pruned, ...storage.map(({ oid }) => oid)]);
    const dropped = [...trained.values()].reduce((sum, { oid, rows }) => (present.has(oid) ? sum : sum + rows), 0);
    tally.count('partitions_dropped', 0, dropped);
    tally.isAnalyzed ||= dropped > 0;
    if (pruned.length === 0) tally.rowsThen += dropped;
    else tally.pruned = { rows: dropped, share: dropped / table.rows };
  }
  return tally;
}

/** For a model that recorded no state, the counters' totals are an upper bound of the writes since training. */
function boundByTotals(tally: Tally, table: Table, ref: TableRef, training: Training): void {
  const { trainedAt } = training;
  const storage = ref.storage ?? [];
  const isPlain = storage.length === 1 && storage[0].oid === table.oid;
  // An inheritance parent is among its own relations, and a partitioned table is not.
  const isPartitioned = !storage.some(({ oid }) => oid === table.oid) && !ref.pruned?.includes(table.oid);
  let seen = 0;
  tally.isAnalyzed = tally.isUncertain = storage.length === 0;
  // The totals include the inserts of the rows that training saw. A partition that was analyzed later may be new.
  const wasThere = ({ writes }: Storage): boolean => isPlain || (!!writes?.analyzedAt && writes.analyzedAt < trainedAt);
  const loaded = storage
    .filter(wasThere)
    .reduce((sum, { writes }) => sum + (writes?.inserted ?? 0) + (writes?.step ?? 1), 0);
  if (loaded > table.rows && !ref.pruned?.length) seen = table.rows;
  for (const now of storage) {
    const { writes } = now;
    // It was a table of its own at training, so it has been attached since.
    if (isPartitioned && training.hasTable(now.oid)) {
      tally.count('partitions_added', rowsIn(now), 0);
      tally.isAnalyzed = tally.isUncertain = true;
      continue;
    }
    if (!writes) {
      tally.isAnalyzed = tally.isUncertain = true;
      continue;
    }
    const seenHere = wasThere(now) ? Math.min(seen, writes.inserted) : 0;
    seen -= seenHere;
    const isAnalyzed = writes.analyzedAt >= trainedAt;
    const most = writes.analyzedAt > 0 && !isAnalyzed ? writes.unanalyzed : Number.POSITIVE_INFINITY;
    const [inserted, updated, deleted] = [writes.inserted - seenHere, writes.updated, writes.deleted].map((count) =>
      Math.min(count, most),
    );
    tally.countWrites({ inserted, updated, deleted });
    tally.isAnalyzed ||= isAnalyzed;
    // Counters that know of no ANALYZE, where there are statistics, have been reset.
    if (writes.analyzedAt === 0 && now.analyzeXid !== undefined) tally.isAnalyzed = true;
    tally.isUncertain = tally.isAnalyzed;
  }
}

/** With no state from training or none in the request, the size and the counters' totals are the evidence. */
function compareWithoutState(table: Table, guessed: number, ref: TableRef, training: Training): ChangedRows {
  const tuples = (ref.storage ?? []).reduce((sum, now) => sum - (now.tuples - rowsIn(now)), guessed);
  const tally = new Tally();
  const planned = table.plannedRows ?? table.rows;
  tally.rowsThen = table.rows;
  tally.rowsNow = isSameSize(tuples, table.rows, planned, SIZE_NOISE) ? table.rows : tuples;
  boundByTotals(tally, table, ref, training);
  if (isSameSize(tuples, table.rows, planned, tally.isUncertain ? 0 : SIZE_NOISE)) return tally;

  // A partition can come or go with its statistics, and without a write or an ANALYZE.
  if (ref.pruned?.length || ref.storage?.some(({ oid }) => oid !== table.oid))
    tally.isAnalyzed = tally.isUncertain = true;
  const isCounted = ref.storage?.some(({ writes }) => writes) ?? false;
  const least = isCounted ? 0 : UNSEEN_SHARE * table.rows;
  const grown = tally.rowsNow - table.rows;
  tally.count('uncounted_writes', Math.max(least, grown) - tally.added, Math.max(least, -grown) - tally.removed);
  return tally;
}

/** A query that does not come from the planner shows no change. */
export function countChangedRows(table: Table, ref: TableRef, training: Training): ChangedRows {
  if (table.state && ref.storage?.length) return compareWithState(table, table.state, ref.storage, ref);
  if (ref.tuples !== undefined) return compareWithoutState(table, ref.tuples, ref, training);
  const tally = new Tally();
  tally.rowsThen = tally.rowsNow = table.rows;
  return tally;
}

export function possiblyAdded({ added, isUncertain, rowsNow }: ChangedRows): number {
  return isUncertain ? Math.max(added, UNSEEN_SHARE * rowsNow) : added;
}

export function mayHaveChanged({ added, removed, isUncertain }: ChangedRows): boolean {
  return added > 0 || removed > 0 || isUncertain;
}

/** The share of today's rows that the model has not seen. */
export function newShare({ added, rowsNow }: ChangedRows): number {
  return Math.min(1, added / Math.max(rowsNow, 1));
}

/** The share of the rows that the model saw that is gone. */
export function goneShare({ removed, rowsThen, pruned }: ChangedRows): number {
  return Math.min(1, (removed - (pruned?.rows ?? 0)) / Math.max(rowsThen, 1) + (pruned?.share ?? 0));
}

export function changedShare(change: ChangedRows): number {
  return Math.max(newShare(change), goneShare(change));
}
