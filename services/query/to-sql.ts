/** A query, or one of its sub-plans, as SQL. */

import { RowcastError } from '../support/errors.js';
import { equivalenceClasses } from './block.js';
import type { ColumnRef, Predicate, Query, SpecialJoin, TableRef, TableSet } from './query.js';
import { allTables, tablesIn } from './query.js';
import type { Column, Schema, Table } from './schema.js';
import { findColumn, findTable, quoteName } from './schema.js';
import { quoteText } from './sql/write.js';
import { isFormedIn, tablesOfClass } from './subplans.js';

const NUMBER = /^-?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i;

/** After a dot, even a keyword needs no quotes. */
const member = (name: string): string => (/^[a-z_][a-z0-9_]*$/.test(name) ? name : quoteName(name));
/** Left bare only in forms that no keyword has. */
const qualifier = (name: string): string => (/^([a-z]|[a-z]+\d+|public)$/.test(name) ? name : quoteName(name));

export function columnToSql(alias: string, column: string): string {
  return `${qualifier(alias)}.${member(column)}`;
}

export function tableToSql(table: { readonly schema: string; readonly name: string }, alias: string): string {
  return `${qualifier(table.schema)}.${member(table.name)} ${qualifier(alias)}`;
}

/** A quoted constant takes its column's type, which would refuse 1.5 for an integer and cut a date's time off. */
function constantToSql(value: string | null, column: Column | undefined): string {
  if (value === null) return 'NULL';
  if (column?.type === 'integer' || column?.type === 'numeric') {
    return NUMBER.test(value) ? value : `${quoteText(value)}::numeric`;
  }
  if (column?.singlePrecision) return `${quoteText(value)}::float8`;
  if (column?.type === 'float' && NUMBER.test(value)) return value;
  return column?.type === 'date' && value.includes(':') ? `${quoteText(value)}::timestamp` : quoteText(value);
}

function refuse(what: string): never {
  throw new RowcastError(`The query cannot be written as SQL: ${what}.`);
}

export function predicateToSql(predicate: Predicate, alias: string, table?: Table): string {
  const constant = (value: string | null, column: string): string =>
    constantToSql(value, table && findColumn(table, column));
  switch (predicate.kind) {
    case 'compare':
      return `${columnToSql(alias, predicate.column)} ${predicate.op} ${constant(predicate.value, predicate.column)}`;
    case 'in': {
      const list = predicate.values.map((value) => constant(value, predicate.column));
      return list.length > 0 ? `${columnToSql(alias, predicate.column)} IN (${list.join(', ')})` : 'false';
    }
    case 'null':
      return `${columnToSql(alias, predicate.column)} IS NULL`;
    case 'like':
      return `${columnToSql(alias, predicate.column)} ${predicate.ignoreCase ? 'I' : ''}LIKE ${quoteText(predicate.pattern)}`;
    case 'columns':
      return `${columnToSql(alias, predicate.left)} ${predicate.op} ${columnToSql(alias, predicate.right)}`;
    case 'and':
    case 'or': {
      const args = predicate.args.map((arg) => predicateToSql(arg, alias, table));
      return args.length > 0 ? `(${args.join(` ${predicate.kind.toUpperCase()} `)})` : String(predicate.kind === 'and');
    }
    case 'not':
      return `NOT (${predicateToSql(predicate.arg, alias, table)})`;
    case 'constant':
      return predicate.value === null ? 'NULL::boolean' : String(predicate.value);
    case 'opaque':
      return refuse(`a filter on ${alias} has no text`);
  }
}

function filtersToSql(ref: TableRef, schema: Schema | undefined): string[] {
  const table = schema?.tables[findTable(schema, ref.name, ref.schema)];
  return ref.filters.map(({ predicate, sql }) => (sql ? `(${sql})` : predicateToSql(predicate, ref.alias, table)));
}

interface Clause {
  readonly tables: TableSet;
  readonly sql: string;
}

/** Items of a FROM list, and the clauses that their rows must pass. */
interface Source {
  readonly from: readonly string[];
  readonly where: readonly string[];
}

const isWithin = (part: TableSet, whole: TableSet): boolean => (part & ~whole) === 0;
const sealedSides = (join: SpecialJoin): TableSet[] => (join.kind === 'full' ? [join.left, join.right] : [join.right]);
const conjunction = (clauses: readonly string[]): string => clauses.join(' AND ') || 'true';
const asOneItem = (from: readonly string[]): string => (from.length > 1 ? `(${from.join(' CROSS JOIN ')})` : from[0]);

function fromWhere({ from, where }: Source): string {
  return `FROM ${from.join(', ')}${where.length > 0 ? ` WHERE ${conjunction(where)}` : ''}`;
}

/** The ON clauses of a special join, or without `on`, the inner clauses of `set` that no sealed side holds whole. */
function clausesOf(query: Query, set: TableSet, on: number | undefined, sealed: readonly TableSet[] = []): Clause[] {
  const isSealed = (tables: TableSet): boolean => sealed.some((side) => isWithin(tables, side));
  const equal = (...pair: ColumnRef[]): Clause => ({
    tables: tablesOfClass(pair),
    sql: pair.map(({ table, column }) => columnToSql(query.tables[table].alias, column)).join(' = '),
  });
  const joins = query.joins.filter((join) => join.on === on);
  const classes = on === undefined ? equivalenceClasses(joins) : joins.map(({ left, right }) => [left, right]);
  const equalities = classes.flatMap((all) => {
    const members = all.filter(({ table }) => set & (1 << table));
    const hub = members.find(({ table }) => !isSealed(1 << table)) ?? members[0];
    return members.filter((other) => other !== hub).map((other) => equal(hub, other));
  });
  const conditions = (query.conditions ?? [])
    .filter((condition) => condition.on === on && isWithin(condition.tables, set))
    .map(({ tables, sql }) => ({ tables, sql: `(${sql ?? refuse('a condition has no text')})` }));
  return [...equalities, ...conditions].filter(({ tables }) => tables === 0 || !isSealed(tables));
}

/** The special joins made in `set` but not inside another's side; full joins first, the rest as they can be made. */
function outermostJoins(query: Query, set: TableSet): SpecialJoin[] {
  const formed = (query.specialJoins ?? []).filter((join) => isFormedIn(join, set));
  if (formed.some((join) => !isWithin(join.left | join.right, set))) refuse('its tables split a special join');
  let waiting = formed.filter(
    (join) => !formed.flatMap(sealedSides).some((side) => isWithin(join.left | join.right, side)),
  );
  const ordered: SpecialJoin[] = [];
  while (waiting.length > 0) {
    const next =
      waiting.find((join) => join.kind === 'full') ??
      waiting.find((join) => waiting.every((other) => (other.right & join.left) === 0)) ??
      refuse('its special joins wait for each other');
    ordered.push(next);
    waiting = waiting.filter((join) => join !== next);
  }
  return ordered;
}

function sourceOf(query: Query, set: TableSet, schema: Schema | undefined): Source {
  const joins = outermostJoins(query, set);
  const sealed = joins.flatMap(sealedSides);
  const plain = tablesIn(sealed.reduce((rest, side) => rest & ~side, set)).map((table) => query.tables[table]);
  let from = plain.map((ref) => tableToSql(ref, ref.alias));
  const where = plain.flatMap((ref) => filtersToSql(ref, schema));
  let inner = clausesOf(query, set, undefined, sealed);
  for (const join of joins) {
    const on = clausesOf(query, set, query.specialJoins?.indexOf(join)).map(({ sql }) => sql);
    const right = sourceOf(query, join.right, schema);
    if (join.kind === 'full') {
      // A side's filters must hold before the join, and a join to one empty row gives them a place.
      const filtered = (side: Source, tables: TableSet): string =>
        `(${asOneItem(side.from)} JOIN (SELECT) rowcast_${tables} ON ${conjunction(side.where)})`;
      const left = filtered(sourceOf(query, join.left, schema), join.left);
      from.push(`(${left} FULL JOIN ${filtered(right, join.right)} ON ${conjunction(on)})`);
    } else if (join.kind === 'left') {
      from = [`(${asOneItem(from)} LEFT JOIN ${asOneItem(right.from)} ON ${conjunction([...on, ...right.where])})`];
    } else {
      // The planner treats a semi join's clauses as inner ones, so they may come without `on`.
      const tested = inner.filter(({ tables }) => join.kind === 'semi' && tables & join.right);
      inner = inner.filter((clause) => !tested.includes(clause));
      const test = fromWhere({ from: right.from, where: [...on, ...tested.map(({ sql }) => sql), ...right.where] });
      where.push(`${join.kind === 'anti' ? 'NOT ' : ''}EXISTS (SELECT 1 ${test})`);
    }
  }
  return { from, where: [...inner.map(({ sql }) => sql), ...where] };
}

/** `FROM ... WHERE ...` of a sub-plan. Throws a RowcastError where a clause has no text. */
export function fromWhereOf(query: Query, set: TableSet = allTables(query), schema?: Schema): string {
  return fromWhere(sourceOf(query, set, schema));
}

/** The statement that counts a sub-plan's rows. Without `schema`, every constant is quoted and takes its column's type. */
export function queryToSql(query: Query, set: TableSet = allTables(query), schema?: Schema): string {
  return `SELECT count(*) ${fromWhereOf(query, set, schema)}`;
}
