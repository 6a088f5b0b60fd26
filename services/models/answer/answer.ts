import { equivalenceClasses } from '../../query/block.js';
import type { Freshness } from '../../query/changes.js';
import { describeChange } from '../../query/changes.js';
import type { ColumnRef, DeclineReason, Query, TableNote, TableSet } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import type { Estimator } from '../estimator.js';
import { hasSeveral } from './equalities.js';
import type { FittedTable, Misfit, TableFinder } from './fit.js';
import { freshnessOfFit } from './fit.js';
import { InnerJoins } from './inner-joins.js';
import { withSelfJoinsOnKeys } from './self-joins.js';
import { SpecialJoins } from './special-joins.js';

/** Renumbers `set` to count only the tables of `kept`. */
function squeeze(set: TableSet, kept: readonly number[]): TableSet {
  return kept.reduce((result, table, position) => result | (((set >> table) & 1) << position), 0);
}

/** The query over some of its tables. Equalities implied through the others stay. */
function restrict(query: Query, keptSet: TableSet): Query {
  const kept = tablesIn(keptSet);
  const isKept = (ref: ColumnRef): boolean => kept.includes(ref.table);
  const renumber = (ref: ColumnRef): ColumnRef => ({ ...ref, table: kept.indexOf(ref.table) });
  const implied = equivalenceClasses(query.joins.filter((join) => join.on === undefined))
    .map((members) => members.filter(isKept))
    .flatMap(([left, ...others]) => others.map((right) => ({ left, right })));
  return {
    ...query,
    tables: kept.map((table) => query.tables[table]),
    joins: [...query.joins.filter((join) => isKept(join.left) && isKept(join.right)), ...implied].map((join) => ({
      ...join,
      left: renumber(join.left),
      right: renumber(join.right),
    })),
    conditions: query.conditions
      ?.filter(({ tables }) => (tables & keptSet) === tables)
      .map((condition) => ({ ...condition, tables: squeeze(condition.tables, kept) })),
    specialJoins: query.specialJoins?.map(({ kind, left, right }) => ({
      kind,
      left: squeeze(left, kept),
      right: squeeze(right, kept),
    })),
  };
}

/** One query put to one estimator. */
export class Answer {
  readonly declined: DeclineReason[] = [];
  private readonly query: Query;
  private readonly fits: readonly (FittedTable | Misfit)[];
  private readonly fitting: TableSet = 0;
  /** The positions of the tables that fit. */
  private readonly kept: readonly number[];
  private readonly inner?: InnerJoins;
  private readonly special?: SpecialJoins;

  constructor(finder: TableFinder, estimator: Estimator, asked: Query) {
    const named = finder.withTrainedNames(asked);
    this.fits = named.tables.map((ref) => finder.fit(ref));
    const query = withSelfJoinsOnKeys(estimator, named, this.fits);
    const tables: FittedTable[] = [];
    this.query = query;
    for (const [position, fit] of this.fits.entries()) {
      const reason = typeof fit === 'string' ? fit : fit.hasChangedColumn && 'changed_column';
      if (reason && !this.declined.includes(reason)) this.declined.push(reason);
      if (typeof fit === 'string') continue;
      tables.push(fit);
      this.fitting |= 1 << position;
    }
    this.kept = tablesIn(this.fitting);
    if (tables.length === 0) return;
    const known = tables.length < query.tables.length ? restrict(query, this.fitting) : query;
    this.inner = new InnerJoins(estimator, known, tables);
    if (known.specialJoins?.length || known.conditions?.length) this.special = new SpecialJoins(this.inner, known);
    if (this.inner.obsolete) this.declined.push('stale_table');
  }

  get negatives(): number {
    return this.inner?.negatives ?? 0;
  }

  /** The best figure there is, for a query whose tables all fit. */
  rows(set: TableSet): number {
    return this.special?.rows(set).rows ?? this.inner?.rows(set) ?? 1;
  }

  private amongFitting(set: TableSet): TableSet {
    return this.kept.length < this.fits.length ? squeeze(set, this.kept) : set;
  }

  /** NaN where PostgreSQL's own formula, over the corrected inputs, is as good. */
  informedRows(asked: TableSet): number {
    const set = this.amongFitting(asked);
    if (asked & ~this.fitting || !this.inner?.isInformed(set)) return Number.NaN;
    if (!this.special) return this.inner.rows(set);
    const { rows, isSound } = this.special.rows(set);
    return isSound ? rows : Number.NaN;
  }

  /** How the query's table at `position` has changed since training. */
  freshness(position: number): Freshness {
    return freshnessOfFit(
      this.fits[position],
      this.query.tables[position],
      this.inner?.changesFound(this.kept.indexOf(position)),
    );
  }

  /** For each table that has changed, or has filters that count by PostgreSQL's selectivity. */
  tableNotes(): TableNote[] {
    const notes: TableNote[] = [];
    for (const [table, { filters }] of this.query.tables.entries()) {
      const position = this.kept.indexOf(table);
      const judged = position < 0 ? [] : (this.inner?.judgedFilters(position) ?? []);
      const freshness = this.freshness(table);
      const isChanged = freshness.reasons.length > 0;
      if (!isChanged && judged.length === filters.length) continue;
      const leftFilters = [...filters.keys()].filter((i) => !judged.includes(filters[i]));
      notes.push({
        table,
        ...(isChanged && { ...freshness, text: describeChange(freshness) }),
        ...(isChanged && this.inner?.isDoubtful(position) && { doubtful: true }),
        ...(leftFilters.length > 0 && { leftFilters }),
      });
    }
    return notes;
  }

  /** The tables of each join clause that counts by PostgreSQL's selectivity. */
  leftJoins(): TableSet[] {
    const { joins, conditions = [], specialJoins = [] } = this.query;
    const sets = new Set(conditions.map(({ tables }) => tables).filter(hasSeveral));
    const renumber = ({ table, column }: ColumnRef): ColumnRef => ({ table: this.kept.indexOf(table), column });
    for (const { left, right, selectivity } of joins) {
      const set = (1 << left.table) | (1 << right.table);
      const isJudged = !(set & ~this.fitting) && this.inner?.judgesJoin(renumber(left), renumber(right));
      // Selectivity 1 marks columns that are both fixed to one constant, which leaves nothing to estimate.
      if (!isJudged && selectivity !== 1) sets.add(set);
    }
    for (const { left, right } of specialJoins)
      if (Number.isNaN(this.informedRows(left | right))) sets.add(left | right);
    return [...sets];
  }
}
