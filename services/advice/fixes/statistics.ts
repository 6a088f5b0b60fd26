/** Changes to what the planner knows of a table. None takes a lock that blocks reads or writes. */
import { quoteName } from '../../query/schema.js';
import type { Operand } from '../plans/conditions.js';
import type { Column, Table } from '../server/catalog.js';
import { tableSql } from '../server/catalog.js';
import type { ServerFacts } from '../server/facts.js';
import { ddlObstacle, ownerObstacle } from '../server/facts.js';
import type { Change } from './candidate.js';
import { objectName } from './candidate.js';

/** PostgreSQL's limit for one statistics object. */
const MOST_OPERANDS = 8;
const HIGH_TARGET = 1000;
const HIGHEST_TARGET = 10_000;
/** From this share of the rows up, ANALYZE too takes the number of distinct values to grow with the table. */
const GROWING_SHARE = 0.1;

function change(facts: ServerFacts, table: Table, apply: string[], undo: string[], obstacle?: string): Change {
  const first = ddlObstacle(facts) ?? ownerObstacle(facts, table) ?? obstacle;
  return { table, apply, undo, ddl: apply, needsAnalyze: true, obstacle: first };
}

function alterColumn(table: Table, { name }: Column): string {
  return `ALTER ${table.kind === 'm' ? 'MATERIALIZED VIEW' : 'TABLE'} ${tableSql(table)} ALTER COLUMN ${quoteName(name)}`;
}

export function analyze(facts: ServerFacts, table: Table): Change {
  return change(facts, table, [], []);
}

export function raiseTarget(facts: ServerFacts, table: Table, column: Column): Change {
  const now = column.target < 0 ? Number(facts.settings.default_statistics_target.value) : column.target;
  const set = (target: number): string[] => [`${alterColumn(table, column)} SET STATISTICS ${target}`];
  return change(facts, table, set(now < HIGH_TARGET ? HIGH_TARGET : HIGHEST_TARGET), set(column.target));
}

export function setDistinct(facts: ServerFacts, table: Table, column: Column, distinct: number, rows: number): Change {
  const value = distinct > GROWING_SHARE * rows ? -Number((distinct / rows).toPrecision(2)) : distinct;
  const old = column.options?.find((option) => option.startsWith('n_distinct='));
  const alter = alterColumn(table, column);
  const undo = old ? `${alter} SET (${old})` : `${alter} RESET (n_distinct)`;
  return change(facts, table, [`${alter} SET (n_distinct = ${value})`], [undo]);
}

export function createStatistics(facts: ServerFacts, table: Table, operands: readonly Operand[]): Change {
  const chosen = operands.slice(0, MOST_OPERANDS).toSorted((a, b) => (a.sql < b.sql ? -1 : 1));
  const name = tableSql({
    schema: table.schema,
    name: objectName(
      table,
      chosen.map(({ label }) => label),
      'stat',
    ),
  });
  const create = `CREATE STATISTICS IF NOT EXISTS ${name} ON ${chosen.map(({ sql }) => sql).join(', ')} FROM ${tableSql(table)}`;
  const needsNewer = facts.major < 14 && chosen.some(({ column }) => column === undefined);
  const lacking = table.mayCreateInSchema
    ? undefined
    : `${facts.role} lacks the right CREATE on the schema ${table.schema}`;
  const obstacle = needsNewer ? 'statistics on an expression need PostgreSQL 14' : lacking;
  return change(facts, table, [create], [`DROP STATISTICS ${name}`], obstacle);
}
