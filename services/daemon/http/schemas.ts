/** The JSON Schemas of the routes. They validate requests and make the OpenAPI document. */
import { MAX_TABLES } from '../../query/query.js';

type JsonSchema = Readonly<Record<string, unknown>>;
type Fields = Readonly<Record<string, JsonSchema>>;

const MAX_CLAUSES = 1000;

function object(required: Fields, optional: Fields = {}): JsonSchema {
  const properties = { ...required, ...optional };
  return { type: 'object', properties, required: Object.keys(required), additionalProperties: false };
}

const list = (items: JsonSchema, maxItems?: number): JsonSchema => ({
  type: 'array',
  items,
  ...(maxItems && { maxItems }),
});
const among = (...values: string[]): JsonSchema => ({ type: 'string', enum: values });
const described = (schema: JsonSchema, description: string): JsonSchema => ({ ...schema, description });

const text = { type: 'string' };
const number = { type: 'number' };
const integer = { type: 'integer' };
const boolean = { type: 'boolean' };
const index = { type: 'integer', minimum: 0 };
const size = { type: 'number', minimum: 0 };
const share = described({ type: 'number', minimum: 0, maximum: 1 }, "PostgreSQL's own selectivity.");
const tableSet = described({ type: 'integer', minimum: 0, maximum: 2 ** MAX_TABLES - 1 }, 'Bit i is tables[i].');
const comparison = among('=', '<>', '<', '<=', '>', '>=');
const predicate = { $ref: 'Predicate#' };
const columnRef = object({ table: index, column: text });

export const PREDICATE = {
  $id: 'Predicate',
  type: 'object',
  discriminator: { propertyName: 'kind' },
  required: ['kind'],
  oneOf: [
    object({ kind: among('compare'), column: text, op: comparison, value: text }),
    object({ kind: among('in'), column: text, values: list({ type: 'string', nullable: true }) }),
    object({ kind: among('null'), column: text }),
    object({ kind: among('like'), column: text, pattern: text, ignoreCase: boolean }),
    object({ kind: among('columns'), left: text, op: comparison, right: text }),
    object({ kind: among('and', 'or'), args: list(predicate) }),
    object({ kind: among('not'), arg: predicate }),
    object({ kind: among('constant'), value: { type: 'boolean', nullable: true } }),
    object({ kind: among('opaque') }),
  ],
};

const storage = object(
  { oid: index, file: index, pages: size, tuples: size },
  {
    analyzeXid: described(index, 'The transaction that wrote its statistics.'),
    writes: object(
      { inserted: size, updated: size, deleted: size, unanalyzed: size, analyzedAt: size },
      { step: described({ type: 'number', minimum: 1 }, 'The counts are rounded down to this.'), lagging: boolean },
    ),
  },
);

const table = object(
  {
    alias: text,
    schema: text,
    name: text,
    filters: list(object({ predicate }, { selectivity: share, sql: text }), MAX_CLAUSES),
  },
  {
    oid: index,
    tuples: described(size, "The table's size now, before filters."),
    rows: described(size, "PostgreSQL's estimate after all filters."),
    columns: list(object({ name: text, number: integer, typeOid: index }, { skew: size })),
    storage: described(list(storage), 'The relations that the query reads for this table.'),
    pruned: described(list(index), 'The OIDs of the partitions and children that it does not read.'),
  },
);

export const QUERY = object(
  {
    tables: { ...list(table), minItems: 1 },
    joins: list(object({ left: columnRef, right: columnRef }, { selectivity: share, on: index }), MAX_CLAUSES),
  },
  {
    conditions: list(object({ tables: tableSet }, { selectivity: share, on: index, sql: text }), MAX_CLAUSES),
    specialJoins: list(
      object({ kind: among('left', 'full', 'semi', 'anti'), left: tableSet, right: tableSet }),
      MAX_TABLES,
    ),
    database: object({ name: text }, { system: text }),
  },
);

export const SQL_REQUEST = object(
  { sql: text },
  { database: described(text, 'Needed when several models are loaded.') },
);

const tableNote = object(
  { table: index },
  { stale: boolean, share: number, reasons: list(text), text, doubtful: boolean, leftFilters: list(index) },
);

export const ESTIMATES = object(
  { subplans: list(object({ tables: tableSet, rows: number })) },
  {
    declined: described(list(text), 'Why some or all of the query got no count.'),
    tableNotes: described(list(tableNote), 'The tables that have changed, or have filters left to PostgreSQL.'),
    leftJoins: described(list(tableSet), "The tables of each join clause that counts by PostgreSQL's selectivity."),
    aliases: described(list(text), 'For SQL: the alias of each table, in the order of the bits.'),
    rows: described(number, "For SQL: the rows of the statement's FROM and WHERE."),
  },
);

export const HINTS = object({ hint: text, sql: described(text, 'The statement with the hint before it.') });

export const MODELS = object({
  models: list(
    object({
      database: object({ name: text }, { system: text }),
      kind: text,
      checksum: text,
      trainedAt: text,
      bytes: integer,
      tables: integer,
      joins: integer,
      singleTable: boolean,
      engine: text,
    }),
  ),
});

export const MISSING_JOINS = object({ missing: list(object({ database: text, join: text, requests: integer })) });

export const STATUS = object({ status: text });
export const FAILURE = object({ error: text, message: text });
