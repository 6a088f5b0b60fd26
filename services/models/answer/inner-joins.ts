/** The rows of any set of a query's tables, with every join taken as an inner join. */
import type { Block } from '../../query/block.js';
import { canEvaluate } from '../../query/match.js';
import type { ColumnRef, Filter, Query, TableSet } from '../../query/query.js';
import { lowestTable, tablesIn } from '../../query/query.js';
import { firstComponent, neighboursOf, tablesOfClass } from '../../query/subplans.js';
import type { Estimator, OpenBlock } from '../estimator.js';
import type { JudgedFilters } from './drift.js';
import { correctForDrift } from './drift.js';
import type { JoinClass } from './equalities.js';
import { hasSeveral, linkSelectivity, sortEqualities } from './equalities.js';
import type { FittedTable } from './fit.js';
import { growthOfJoins, isUniqueToward } from './growth.js';
import { selectivityOf } from './selectivity.js';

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
  private readonly classes: readonly JoinClass[];
  /** The classes with links that the estimator does not judge. */
  private readonly mixedClasses: readonly JoinClass[];
  private readonly judgedClasses: Block['classes'];
  private readonly neighbours: readonly TableSet[];
  private readonly filters: JudgedFilters[];
  private readonly growthOf: (set: TableSet) => number;
  private readonly trained = new Map<TableSet, number>();
  private block: OpenBlock;

  constructor(
    private readonly estimator: Estimator,
    private readonly query: Query,
    private readonly tables: readonly FittedTable[],
  ) {
    const { classes, filters } = sortEqualities(estimator, query, tables);
    this.classes = classes;
    this.mixedClasses = classes.filter(({ groups }) => groups.length > 1);
    this.judgedClasses = classes.flatMap(({ groups }) => groups.filter((group) => group.length > 1));
    this.neighbours = neighboursOf(tables.length, this.judgedClasses.map(tablesOfClass));
    this.growthOf = growthOfJoins(tables, this.judgedClasses);
    this.filters = tables.map((table, i) => {
      const split = splitFilters(estimator, table, filters[i]);
      return table.growth === 1 ? split : correctForDrift(estimator, table, split);
    });
    this.block = this.open();

    // A table can gain newer values and keep its size. An empty answer is the sign of that.
    const empty = [...tables.keys()].filter((i) => tables[i].growth === 1 && this.trainedRows(1 << i) < 1);
    if (query.database && empty.length > 0) {
      for (const i of empty) this.filters[i] = correctForDrift(estimator, tables[i], this.filters[i]);
      this.block = this.open();
    }
  }

  private open(): OpenBlock {
    this.trained.clear();
    this.negatives = 0;
    return this.estimator.open({
      tables: this.tables.map(({ index }, i) => ({
        table: index,
        alias: this.query.tables[i].alias,
        filters: this.filters[i].filters.map((filter) => filter.predicate),
      })),
      classes: this.judgedClasses,
    });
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

  rows(set: TableSet): number {
    let rows = 1;
    for (let rest = set; rest; ) {
      const part = firstComponent(rest, this.neighbours);
      const trained = this.trainedRows(part);
      rows *= Number.isNaN(trained) ? this.rowsByIndependence(part) : trained * this.growthOf(part);
      rest &= ~part;
    }
    for (let rest = set; rest; rest &= rest - 1) rows *= this.filters[lowestTable(rest)].factor;
    for (const { groups } of this.mixedClasses) rows *= linkSelectivity(this.query, this.tables, groups, set);
    return rows;
  }

  /** Whether the estimator judges the set's one table, or at least one of its joins. */
  isInformed(set: TableSet): boolean {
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
