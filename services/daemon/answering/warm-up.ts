/** Made-up requests, so that the first real ones meet compiled code. Cold JavaScript is several times slower. */
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { Model } from '../../models/model.js';
import type { Equality, Filter, Predicate, Query, TableRef } from '../../query/query.js';
import type { Column, Schema } from '../../query/schema.js';
import { isQuantity } from '../../query/values.js';
import { Answerer } from './answerer.js';

const MAX_REQUESTS = 4000;
const MAX_MS = 1500;
const FIRST_REQUESTS = 15;
const OPS = ['>=', '<=', '=', '>', '<', '<>'] as const;

function valueFor({ type, labels }: Column, n: number): string {
  if (type === 'date' || type.startsWith('timestamp')) return `${2005 + (n % 25)}-0${1 + (n % 9)}-15 12:30:00`;
  if (type === 'enum') return labels?.[0] ?? '';
  return type === 'boolean' ? 't' : type === 'text' ? 'a'.repeat(1 + (n % 3)) : String((n % 7) ** (n % 4));
}

function predicateOn(target: Column, n: number): Predicate {
  const [column, value] = [target.name, valueFor(target, n)];
  if (n % 11 === 0) return { kind: 'not', arg: { kind: 'null', column } };
  if (n % 13 === 0) return { kind: 'in', column, values: [value, valueFor(target, n + 1)] };
  return { kind: 'compare', column, op: isQuantity(target) ? OPS[n % OPS.length] : '=', value };
}

function tableRef(schema: Schema, index: number, n: number): TableRef {
  const table = schema.tables[index];
  const columns = table.columns.filter((_, i) => (i + n) % 4 === 0).slice(0, 3);
  const filters = columns.map(
    (column, i): Filter => ({ predicate: predicateOn(column, (n >> 2) + i), selectivity: 0.25 }),
  );
  return {
    alias: `t${index}`,
    schema: table.schema,
    name: table.name,
    oid: table.oid,
    tuples: table.rows,
    rows: Math.ceil(table.rows / 4),
    filters,
    columns: columns.map(({ name, number, typeOid }, i) => ({
      name,
      number,
      typeOid,
      ...(i === 0 && { skew: table.state?.skew[number] }),
    })),
    storage: table.state?.storage,
  };
}

/** The nth of an endless series of queries along the schema's joins, with the extension's keys in its order. */
export function sampleQuery(schema: Schema, n: number): Query {
  const chosen = [n % schema.tables.length];
  const joins: Equality[] = [];
  for (let i = 0; i < schema.joins.length && chosen.length <= n % 5; i++) {
    const { left, right } = schema.joins[(i + n) % schema.joins.length];
    if (chosen.includes(left.table) === chosen.includes(right.table)) continue;
    chosen.push(chosen.includes(left.table) ? right.table : left.table);
    for (const [k, column] of left.columns.entries()) {
      const other = { table: chosen.indexOf(right.table), column: right.columns[k] };
      joins.push({ left: { table: chosen.indexOf(left.table), column }, right: other, selectivity: 0.001 });
    }
  }
  return { database: schema.database, joins, tables: chosen.map((index, i) => tableRef(schema, index, n + i)) };
}

/** A request's first pass through the code costs many times a later one's: on a busy machine, a backend's timeout. */
export function answerFirstRequests(models: readonly Model[], maxTables: number): void {
  const answerer = new Answerer(models, maxTables);
  for (const { schema } of models) {
    for (let n = 0; n < FIRST_REQUESTS && schema.tables.length > 0; n++)
      answerer.answer('estimate', JSON.stringify(sampleQuery(schema, n)));
  }
}

/** Sends requests one at a time, and lets real ones in between. */
export async function warmUp(
  models: readonly Model[],
  send: (body: string) => unknown,
  { maxMs = MAX_MS, mayEnd }: { maxMs?: number; mayEnd?: () => boolean } = {},
): Promise<void> {
  const schemas = models.map((model) => model.schema).filter((schema) => schema.tables.length > 0);
  const deadline = performance.now() + maxMs;
  for (let n = 0; schemas.length > 0 && n < MAX_REQUESTS && performance.now() < deadline && !mayEnd?.(); n++) {
    await send(JSON.stringify(sampleQuery(schemas[n % schemas.length], Math.floor(n / schemas.length))));
    await nextTurn();
  }
}
