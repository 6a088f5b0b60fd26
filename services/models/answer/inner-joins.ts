/** The rows of any set of a query's tables, with every join taken as an inner join. */
import type { Block } from '../../query/block.js';
import type { ChangeReason } from '../../query/changes.js';
import { canEvaluate } from '../../query/match.js';
import type { ColumnRef, Filter, Query, TableSet } from '../../query/query.js';
import { lowestTable, tablesIn } from '../../query/query.js';
import { firstComponent, neighboursOf, tablesOfClass } from '../../query/subplans.js';
import type { Estimator, OpenBlock } from '../estimator.js';
import { changedShare, mayHaveChanged } from './changed-rows.js';
import type { CompositeJoin } from './composite-keys.js';
import { findCompositeJoins } from './composite-keys.js';
import type { JudgedFilters } from './drift.js';
import { correctForDrift } from './drift.js';
import type { JoinClass } from './equalities.js';
import { hasSeveral, linkSelectivity, sortEqualities } from './equalities.js';
import type { FittedTable } from './fit.js';
import { growthOfJoins, isUniqueToward } from './growth.js';
import { markMovedKeys } from './moved-keys.js';
import { PlannerRows } from './planner-rows.js';
import { selectivityOf } from './selectivity.js';
import { evidenceOf, TrustBounds } from './trust.js';

/** From this share of changed rows on, the model knows nothing of a table that PostgreSQL does not. */
const OBSOLETE_SHARE = 0.9;

function splitFilters(estimator: Estimator, { index, table }: FittedTable, all: readonly Filter[]): JudgedFilters {
  const filters = all.filter(
    ({ predicate }) => canEvaluate(table, predicate) && estimator.judgesFilter(index, predicate),
  );
  if (filters.length === all.length) return { filters, factor: 1 };
  const others = all.filter((filter) => !filters.includes(filter));
  return { filters, factor: selectivityOf(table, others) };
}

/** Every table of the query must be one that the model fits. */
export class InnerJoins {
  negatives = 0;
  /** The tables that have changed so much that their counts are left to PostgreSQL. */
  readonly obsolete: TableSet = 0;
  private readonly tables: readonly FittedTable[];
  private readonly classes: readonly JoinClass[];
  /** The classes with links that the estimator does not judge. */
  private readonly mixedClasses: readonly JoinClass[];
  private readonly judgedClasses: Block['classes'];
  private readonly neighbours: readonly TableSet[];
  private readonly filters: JudgedFilters[];
  private readonly growthOf: (set: TableSet) => number;
  private readonly trained = new Map<TableSet, number>();
  private readonly block: OpenBlock;
  /** The tables that may have changed since training. */
  private readonly changed: TableSet = 0;
  private readonly trust?: TrustBounds;
  private compositeJoins?: readonly CompositeJoin[];

  constructor(
    estimator: Estimator,
    private readonly query: Query,
    fitted: readonly FittedTable[],
  ) {
    const tables = markMovedKeys(estimator, query, fitted);
    this.tables = tables;
    const { classes, filters } = sortEqualities(estimator, query, tables);
    this.classes = classes;
    this.mixedClasses = classes.filter(({ groups }) => groups.length > 1);
    this.judgedClasses = classes.flatMap(({ groups }) => groups.filter((group) => group.length > 1));
    this.neighbours = neighboursOf(tables.length, this.judgedClasses.map(tablesOfClass));
    this.growthOf = growthOfJoins(tables, this.judgedClasses);
    for (const [i, { change }] of tables.entries()) {
      if (mayHaveChanged(change)) this.changed |= 1 << i;
      if (query.tables[i].rows !== undefined && changedShare(change) >= OBSOLETE_SHARE) this.obsolete |= 1 << i;
    }
    this.filters = tables.map((table, i) => {
      const split = splitFilters(estimator, table, filters[i]);
      return this.changed & (1 << i) ? correctForDrift(estimator, table, query.tables[i], split) : split;
    });
    this.block = estimator.open({
      tables: tables.map(({ index }, i) => ({
        table: index,
        alias: query.tables[i].alias,
        filters: this.filters[i].filters.map((filter) => filter.predicate),
      })),
      classes: this.judgedClasses,
    });
    if (this.changed && query.tables.every(({ rows }) => rows)) {
      this.trust = new TrustBounds(
        tables.map((table, i) => evidenceOf(table, this.filters[i])),
        new PlannerRows(query, tables, classes),
        tables.map((_, i) => this.modelRows(1 << i)),
      );
    }
  }

  private trainedRows(connected: TableSet): number {
    let rows = this.trained.get(connected);
    if (rows === undefined) {
      rows = this.block.rows(connected);
      if (rows < 0) {
        this.negatives++;
        rows = 1;
      }
      this.trained.set(connected, rows);
    }
    return rows;
  }

  /** A connected set that the estimator passed on, joined by PostgreSQL's selectivities instead. */
  private rowsByIndependence(connected: TableSet): number {
    let rows = 1;
    for (const table of tablesIn(connected)) rows *= this.trainedRows(1 << table) * this.tables[table].growth;
    for (const { members, groups } of this.classes) {
      for (const group of members.length > 0 ? groups : []) {
        const singles = group.map((member): ColumnRef[] => [member]);
        rows *= linkSelectivity(this.query, this.tables, singles, connected);
      }
    }
    return rows;
  }

  /** Raises the set's joins on several columns to their floor, where PostgreSQL's selectivities went into them. */
  private compositeKeyFactor(set: TableSet, isUnjudged: boolean): number {
    this.compositeJoins ??= findCompositeJoins(this.query, this.tables, this.classes);
    let factor = 1;
    for (const join of this.compositeJoins) {
      if ((set & join.tables) === join.tables && (isUnjudged || !join.isJudged)) factor = Math.max(factor, join.factor);
    }
    return factor;
  }

  /** The model's count, scaled to the tables' present sizes. */
  private modelRows(set: TableSet): number {
    let [rows, isUnjudged] = [1, false];
    for (let rest = set; rest; ) {
      const part = firstComponent(rest, this.neighbours);
      const trained = this.trainedRows(part);
      isUnjudged ||= Number.isNaN(trained);
      rows *= Number.isNaN(trained) ? this.rowsByIndependence(part) : trained * this.growthOf(part);
      rest &= ~part;
    }
    for (let rest = set; rest; rest &= rest - 1) rows *= this.filters[lowestTable(rest)].factor;
    for (const { groups } of this.mixedClasses) rows *= linkSelectivity(this.query, this.tables, groups, set);
    return isUnjudged || this.mixedClasses.length > 0 ? rows * this.compositeKeyFactor(set, isUnjudged) : rows;
  }

  rows(set: TableSet): number {
    const rows = this.modelRows(set);
    return this.trust && set & this.changed ? this.trust.limit(set, rows) : rows;
  }

  /** The largest share of the filtered rows that is likely to have changed, among the set's tables. */
  changedShare(set: TableSet): number {
    return this.trust?.changedShare(set) ?? 0;
  }

  isDoubtful(table: number): boolean {
    return table < 0 || (this.trust?.isDoubtful(table) ?? false);
  }

  /** The changes to a table that only this query's filters and joins have shown. */
  changesFound(table: number): ChangeReason[] {
    const reasons: ChangeReason[] = this.filters[table]?.isContradicted ? ['statistics_moved'] : [];
    return this.tables[table]?.movedKeys.length ? [...reasons, 'keys_moved'] : reasons;
  }

  /** The table's filters whose count comes from the model. */
  judgedFilters(table: number): readonly Filter[] {
    return this.isInformed(1 << table) ? this.filters[table].filters : [];
  }

  /** Whether the count of this equality comes from the model. */
  judgesJoin(left: ColumnRef, right: ColumnRef): boolean {
    const has = (group: readonly ColumnRef[], { table, column }: ColumnRef): boolean =>
      group.some((member) => member.table === table && member.column === column);
    const isGrouped = this.judgedClasses.some((group) => has(group, left) && has(group, right));
    return isGrouped && this.isInformed((1 << left.table) | (1 << right.table));
  }

  /** Whether the estimator judges the set's one table, or at least one of its joins. */
  isInformed(set: TableSet): boolean {
    if (set & this.obsolete) return false;
    if (!hasSeveral(set)) return !Number.isNaN(this.trainedRows(set));
    for (let rest = set; rest; ) {
      const part = firstComponent(rest, this.neighbours);
      if (hasSeveral(part) && !Number.isNaN(this.trainedRows(part))) return true;
      rest &= ~part;
    }
    return false;
  }

  /** The share of `left`'s rows with a partner in `right`, and their mean partners, if the estimator can tell. */
  matches(left: TableSet, right: TableSet): { share: number; partners: number } | undefined {
    const whole = firstComponent(right, this.neighbours) === right ? this.componentAround(left, right) : 0;
    const near = whole & left;
    if (!near || firstComponent(near, this.neighbours) !== near) return undefined;
    const pairs = this.trainedRows(whole);
    const table = lowestTable(right);
    const isUnique = !hasSeveral(right) && isUniqueToward(this.tables[table], this.judgedClasses, table, left);
    const matched = isUnique ? pairs : Math.min(pairs, this.block.matched?.(near, right) ?? Number.NaN);
    if (Number.isNaN(matched)) return undefined;
    return matched > 0
      ? { share: Math.min(1, matched / this.trainedRows(near)), partners: pairs / matched }
      : { share: 0, partners: 1 };
  }

  private componentAround(left: TableSet, right: TableSet): TableSet {
    let rest = left | right;
    while (!(firstComponent(rest, this.neighbours) & right)) rest &= ~firstComponent(rest, this.neighbours);
    return firstComponent(rest, this.neighbours);
  }
}
