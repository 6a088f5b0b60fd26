import { equivalenceClasses } from '../../query/block.js';
import type { ColumnRef, DeclineReason, Query, TableSet } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import type { Estimator } from '../estimator.js';
import type { FittedTable, TableFinder } from './fit.js';
import { InnerJoins } from './inner-joins.js';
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
  private readonly fitting: TableSet = 0;
  /** The positions of the tables that fit, when some do not. */
  private readonly kept?: readonly number[];
  private readonly inner?: InnerJoins;
  private readonly special?: SpecialJoins;

  constructor(finder: TableFinder, estimator: Estimator, query: Query) {
    const tables: FittedTable[] = [];
    for (const [position, ref] of query.tables.entries()) {
      const fitted = finder.fit(ref);
      const reason = typeof fitted === 'string' ? fitted : fitted.hasChangedColumn && 'changed_column';
      if (reason && !this.declined.includes(reason)) this.declined.push(reason);
      if (typeof fitted === 'string') continue;
      tables.push(fitted);
      this.fitting |= 1 << position;
    }
    if (tables.length === 0) return;
    if (tables.length < query.tables.length) this.kept = tablesIn(this.fitting);
    const known = this.kept ? restrict(query, this.fitting) : query;
    this.inner = new InnerJoins(estimator, known, tables);
    if (known.specialJoins?.length || known.conditions?.length) this.special = new SpecialJoins(this.inner, known);
  }

  get negatives(): number {
    return this.inner?.negatives ?? 0;
  }

  /** The best figure there is, for a query whose tables all fit. */
  rows(set: TableSet): number {
    return this.special?.rows(set).rows ?? this.inner?.rows(set) ?? 1;
  }

  /** NaN where PostgreSQL's own formula, over the corrected inputs, is as good. */
  informedRows(asked: TableSet): number {
    const set = this.kept ? squeeze(asked, this.kept) : asked;
    if (asked & ~this.fitting || !this.inner?.isInformed(set)) return Number.NaN;
    if (!this.special) return this.inner.rows(set);
    const { rows, isSound } = this.special.rows(set);
    return isSound ? rows : Number.NaN;
  }
}
