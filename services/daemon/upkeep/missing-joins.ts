/** Counts the joins that the planner asked about and a model could not judge, so that the next training adds them. */
import type { TableFinder } from '../../models/answer/fit.js';
import type { Model } from '../../models/model.js';
import type { ColumnRef, Equality, Query } from '../../query/query.js';
import { findColumn, qualifiedName, quoteName } from '../../query/schema.js';
import { areComparable } from '../../query/values.js';

const MOST_JOINS_OF_MODEL = 256;
const MOST_JOINS_OF_QUERY = 8;
/** Replies of a model that was just replaced can still arrive, so a few more than are served are remembered. */
const MOST_MODELS = 256;

export interface MissingJoin {
  readonly database: string;
  /** As `train --join` takes it. */
  readonly join: string;
  readonly requests: number;
}

/** The query's joins that training could add to the model. Undefined, at little cost, if there are none. */
export function missingJoinsOf(model: Model, finder: TableFinder, query: Query): string[] | undefined {
  if (model.singleTable || query.joins.length === 0) return undefined;
  const indexes = query.tables.map((table) => finder.find(table));
  const columnOf = ({ table, column }: ColumnRef) =>
    indexes[table] < 0 ? undefined : findColumn(model.schema.tables[indexes[table]], column);
  const isLearnable = ({ left, right }: Equality): boolean => {
    const [a, b] = [columnOf(left), columnOf(right)];
    return !!a && !!b && areComparable(a, b);
  };
  const missing = query.joins.filter(
    (join) =>
      indexes[join.left.table] >= 0 &&
      indexes[join.right.table] >= 0 &&
      !model.estimator.judgesJoin(
        indexes[join.left.table],
        join.left.column,
        indexes[join.right.table],
        join.right.column,
      ) &&
      isLearnable(join),
  );
  if (missing.length === 0) return undefined;

  // All the equalities between two tables make one join, with one spelling whatever their order.
  const pairOf = ({ left, right }: Equality): number => (1 << left.table) | (1 << right.table);
  const nameOf = ({ table, column }: ColumnRef): string => `${qualifiedName(query.tables[table])}.${quoteName(column)}`;
  return [...new Set(missing.map(pairOf))].slice(0, MOST_JOINS_OF_QUERY).map((pair) => {
    const sides = query.joins
      .filter((join) => pairOf(join) === pair && isLearnable(join))
      .map(({ left, right }) => (left.table < right.table ? [left, right] : [right, left]).map(nameOf));
    const spellings = [sides, sides.map((names) => names.toReversed())].map((equalities) =>
      [...new Set(equalities.map((names) => names.join('=')))].sort().join(','),
    );
    return spellings.sort()[0];
  });
}

export class MissingJoins {
  /** By a model's checksum, so that a new model starts afresh. */
  readonly #requests = new Map<string, Map<string, number>>();

  record({ model, missingJoins }: { readonly model?: string; readonly missingJoins?: readonly string[] }): void {
    if (!model || !missingJoins) return;
    const requests = this.#requests.get(model) ?? new Map<string, number>();
    if (!this.#requests.has(model) && this.#requests.size >= MOST_MODELS) {
      this.#requests.delete(this.#requests.keys().next().value as string);
    }
    this.#requests.set(model, requests);
    for (const join of missingJoins) {
      if (requests.has(join) || requests.size < MOST_JOINS_OF_MODEL) requests.set(join, (requests.get(join) ?? 0) + 1);
      else makeRoom(requests);
    }
  }

  /** Of the models being served, most requested first. Those of any other model are forgotten. */
  list(served: readonly Model[]): MissingJoin[] {
    for (const checksum of this.#requests.keys()) {
      if (!served.some((model) => model.checksum === checksum)) this.#requests.delete(checksum);
    }
    const missing = served.flatMap(({ checksum, schema }) =>
      [...(this.#requests.get(checksum) ?? [])].map(([join, requests]) => ({
        database: schema.database.name,
        join,
        requests,
      })),
    );
    return missing.sort((a, b) => b.requests - a.requests);
  }
}

/** Misra and Gries's method: every count drops by one, so rare joins give way and frequent ones stay. */
function makeRoom(requests: Map<string, number>): void {
  for (const [join, count] of requests) {
    if (count > 1) requests.set(join, count - 1);
    else requests.delete(join);
  }
}
