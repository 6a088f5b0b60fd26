/** Fixes that are yet to be measured, and trials with them in force. */
import { createHash } from 'node:crypto';
import { quoteName } from '../../query/schema.js';
import type { FixKind } from '../advice.js';
import type { Context } from '../context.js';
import type { Conditions } from '../plans/stopwatch.js';
import type { Table } from '../server/catalog.js';
import { tableSql } from '../server/catalog.js';
import type { Settings, Trial } from '../server/sandbox.js';
import { setLocal } from '../server/sandbox.js';
import { shield } from '../server/shield.js';
import type { Call, Statement } from '../statements/statement.js';

/** One lasting change to the database. */
export interface Change {
  /** For the script, as is `undo`. */
  readonly apply: readonly string[];
  readonly undo: readonly string[];
  /** DDL with the same effect, which a transaction can roll back. */
  readonly ddl?: readonly string[];
  readonly settings?: Settings;
  /** Only statements that read this table, or call this function, are touched. */
  readonly table?: Table;
  readonly routine?: number;
  /** It takes effect when the table is analyzed. */
  readonly needsAnalyze?: boolean;
  /** Why it cannot be tried, such as a right that the role lacks. */
  readonly obstacle?: string;
}

export interface Candidate {
  readonly kind: FixKind;
  readonly title: string;
  readonly changes: readonly Change[];
  /** For a fix that changes the statement and not the database. */
  readonly vary?: (call: Call) => Call | undefined;
  readonly notes: readonly string[];
}

export function keyOf({ apply, table }: Change): string {
  return JSON.stringify([apply, table?.oid]);
}

export function touches({ table, routine }: Change, { reach }: Statement): boolean {
  if (routine !== undefined) return reach.routines.some(({ oid }) => oid === routine);
  return !table || reach.tables.has(table.root);
}

function tablesOf(changes: readonly Change[]): Table[] {
  return [...new Map(changes.flatMap(({ table }) => (table ? [[table.oid, table]] : []))).values()];
}

function tablesToAnalyze(changes: readonly Change[]): Table[] {
  return tablesOf(changes.filter(({ needsAnalyze }) => needsAnalyze));
}

export function scriptOf(changes: readonly Change[]): { apply: string[]; undo: string[] } {
  const analyze = (some: readonly Change[]): string[] =>
    tablesToAnalyze(some).map((table) => `ANALYZE ${tableSql(table)}`);
  return {
    apply: [...changes.flatMap(({ apply }) => apply), ...analyze(changes)],
    undo: [...changes.flatMap(({ undo }) => undo), ...analyze(changes.filter(({ undo }) => undo.length > 0))],
  };
}

/** For an index or a statistics object: the same for the same definition, and within PostgreSQL's 63 bytes. */
export function objectName(table: Table, parts: readonly string[], suffix: string): string {
  const words =
    [table.name, ...parts]
      .join('_')
      .toLowerCase()
      .match(/[a-z0-9]+/g) ?? [];
  const digest = createHash('sha256')
    .update(JSON.stringify([table.name, parts]))
    .digest('hex');
  return `${words.join('_').slice(0, 48)}_${digest.slice(0, 6)}_${suffix}`;
}

/** Runs `work` in a transaction that has made the changes, and rolls them back. */
export function withChanges<T>(
  { sandbox, facts }: Context,
  changes: readonly Change[],
  work: (trial: Trial, conditions: Conditions) => Promise<T>,
): Promise<T> {
  const settings: Settings = Object.assign({}, ...changes.map((change) => change.settings));
  const hasDdl = changes.some(({ ddl, needsAnalyze }) => ddl || needsAnalyze);
  return sandbox.transaction(async (trial) => {
    if (hasDdl && facts.maySilenceCounts) await trial.change('SET LOCAL track_counts = off');
    for (const table of tablesOf(changes)) await shield(trial, table);
    for (const sql of changes.flatMap(({ ddl = [] }) => ddl)) await trial.change(sql);
    for (const table of tablesToAnalyze(changes)) {
      // With a list of columns, ANALYZE does not reset the count of changes that autovacuum waits for.
      await trial.change(`ANALYZE ${tableSql(table)} (${table.columns.map(({ name }) => quoteName(name)).join(', ')})`);
    }
    for (const sql of setLocal(settings)) await trial.change(sql);
    return work(trial, { settings, key: changes.map(keyOf).join() });
  }, hasDdl);
}
