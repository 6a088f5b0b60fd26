import { equivalenceClasses } from '../../query/block.js';
import type { ColumnRef, Estimates, Predicate, Query, TableSet } from '../../query/query.js';
import { tablesIn } from '../../query/query.js';
import type { Schema, Table } from '../../query/schema.js';
import { findColumn, findTable } from '../../query/schema.js';
import { isFormedIn, subplansOf } from '../../query/subplans.js';
import { parseValue } from '../../query/values.js';

/** Stands for a clause whose text cannot be compared. */
const OPAQUE = '\0';

const sorted = (parts: readonly string[]): string => `(${[...new Set(parts)].sort().join(' ')})`;

/** The same text for SQL's and the planner's forms of a predicate. */
function describe(predicate: Predicate, table: Table | undefined): string {
  const canonical = (name: string, text: string | null): string => {
    const column = table && findColumn(table, name);
    return JSON.stringify(column && text !== null ? String(parseValue(column, text) ?? text) : text);
  };
  switch (predicate.kind) {
    case 'compare':
      return `${predicate.column}${predicate.op}${sorted([canonical(predicate.column, predicate.value)])}`;
    case 'in':
      return `${predicate.column}=${sorted(predicate.values.map((value) => canonical(predicate.column, value)))}`;
    case 'null':
      return `${predicate.column} null`;
    case 'like':
      return `${predicate.column} ${predicate.ignoreCase ? 'ilike' : 'like'} ${JSON.stringify(predicate.pattern)}`;
    case 'columns':
      return `${predicate.left}${predicate.op}${predicate.right}`;
    case 'and':
    case 'or':
      return predicate.kind + sorted(predicate.args.map((arg) => describe(arg, table)));
    case 'not':
      return `not(${describe(predicate.arg, table)})`;
    case 'constant':
      return String(predicate.value);
    case 'opaque':
      return OPAQUE;
  }
}

const conjuncts = (predicate: Predicate): Predicate[] =>
  predicate.kind === 'and' ? predicate.args.flatMap(conjuncts) : [predicate];

/** Gives each of a query's sub-plans a text that does not depend on the order of its tables and clauses. */
class Signer {
  readonly classes: ColumnRef[][];
  readonly #query: Query;
  readonly #tables: string[];

  constructor(query: Query, schema: Schema) {
    this.#query = query;
    this.classes = equivalenceClasses(query.joins.filter((join) => join.on === undefined));
    const filters = query.tables.map((ref) => ref.filters.flatMap(({ predicate }) => conjuncts(predicate)));
    // The planner gives a class's constant to each of its members.
    for (const members of this.classes) {
      const constants = members.flatMap(({ table, column }) =>
        filters[table].filter((test) => test.kind === 'compare' && test.op === '=' && test.column === column),
      );
      for (const { table, column } of members) filters[table].push(...constants.map((test) => ({ ...test, column })));
    }
    this.#tables = query.tables.map(({ alias, schema: namespace, name }, i) => {
      const table = schema.tables[findTable(schema, name, namespace)];
      return JSON.stringify([alias, namespace, name]) + sorted(filters[i].map((test) => describe(test, table)));
    });
  }

  sign(set: TableSet): string {
    const { tables, joins, conditions = [], specialJoins = [] } = this.#query;
    const inside = (members: readonly ColumnRef[]): string[] =>
      members.filter(({ table }) => set & (1 << table)).map(({ table, column }) => `${tables[table].alias}.${column}`);
    const keys = joins.filter((join) => join.on !== undefined).map(({ left, right }) => [left, right]);
    return sorted([
      ...tablesIn(set).map((table) => this.#tables[table]),
      ...[...this.classes, ...keys].map(inside).flatMap((members) => (members.length > 1 ? [sorted(members)] : [])),
      ...specialJoins
        .filter((join) => isFormedIn(join, set))
        .map(({ kind, right }) => kind + sorted(tablesIn(right).map((table) => tables[table].alias))),
      ...conditions.filter((condition) => (condition.tables & ~set) === 0).map(() => OPAQUE),
    ]);
  }
}

/** Given counts, found by what a sub-plan means. The patch finds them by their place, which any other plan order breaks. */
export class CountTable {
  readonly #schema: Schema;
  readonly #counts = new Map<string, number>();
  readonly #bridged = new Map<string, number>();

  constructor(schema: Schema) {
    this.#schema = schema;
  }

  /** False if a clause is opaque, so that the sub-plan cannot be told from others. Of equal ones, the first stays. */
  add(query: Query, set: TableSet, rows: number): boolean {
    const signer = new Signer(query, this.#schema);
    const keep = (counts: Map<string, number>, signature: string): unknown =>
      counts.has(signature) || counts.set(signature, rows);
    if (signer.sign(set).includes(OPAQUE)) return false;
    keep(this.#counts, signer.sign(set));

    // The benchmark's scripts write a join of two foreign keys through the table that both refer to, which they list last.
    for (let rest = set, last = query.tables.length - 1; this.#isBridge(query, signer, rest, last); last--) {
      rest &= ~(1 << last);
      keep(this.#bridged, signer.sign(rest));
    }
    return true;
  }

  #isBridge(query: Query, { classes }: Signer, set: TableSet, position: number): boolean {
    if (position < 2 || set !== 2 ** (position + 1) - 1) return false;
    const { name, schema, filters } = query.tables[position];
    const uses = classes.flatMap((members) =>
      members.filter(({ table }) => table === position).map(({ column }) => ({ column, size: members.length })),
    );
    const { uniqueKeys } = this.#schema.tables[findTable(this.#schema, name, schema)];
    const isKey = (column: string): boolean => uniqueKeys.some((key) => key.length === 1 && key[0] === column);
    return filters.length === 0 && uses.length === 1 && uses[0].size > 2 && isKey(uses[0].column);
  }

  estimate(query: Query): Estimates {
    const signer = new Signer(query, this.#schema);
    const subplans = subplansOf(query).sets.flatMap((tables) => {
      const signature = signer.sign(tables);
      const rows = this.#counts.get(signature) ?? this.#bridged.get(signature);
      return rows === undefined ? [] : [{ tables, rows }];
    });
    return { subplans };
  }
}
