/** POST /v1/observations: the rows that the plan of one call saw. */
import type { ValidateFunction } from 'ajv';
import { Ajv } from 'ajv';
import type { Query, TableSet } from '../../query/query.js';
import { allTables } from '../../query/query.js';
import { messageOf } from '../../support/errors.js';
import { RequestError } from '../answering/reply.js';
import { readRequest } from '../answering/request.js';

const MOST_BLOCKS = 16;
const MOST_SEEN = 2048;

/** A scan or a join that ran to its end. */
export interface SeenRows {
  readonly tables: TableSet;
  readonly rows: number;
  /** PostgreSQL's own estimate. */
  readonly postgres: number;
}

export interface ObservedBlock {
  readonly query: Query;
  readonly seen: readonly SeenRows[];
}

export interface Observation {
  /** How long the call took. */
  readonly ms: number;
  readonly blocks: readonly ObservedBlock[];
}

const size = { type: 'number', minimum: 0 };
const object = (properties: object): object => ({ type: 'object', properties, required: Object.keys(properties) });
const list = (items: object, maxItems: number): object => ({ type: 'array', items, maxItems });

export const OBSERVATION = object({
  ms: size,
  blocks: list(
    object({
      query: { type: 'object', required: ['tables'], description: 'As for POST /v1/estimate.' },
      seen: list(object({ tables: { type: 'integer', minimum: 1 }, rows: size, postgres: size }), MOST_SEEN),
    }),
    MOST_BLOCKS,
  ),
});

let isObservation: ValidateFunction<Observation> | undefined;

export function readObservation(text: string, maxTables: number): Observation {
  isObservation ??= new Ajv({ meta: false, validateSchema: false, code: { optimize: false } }).compile<Observation>(
    OBSERVATION,
  );
  let body: unknown;
  try {
    body = JSON.parse(text);
  } catch (error) {
    throw new RequestError('invalid_request', `The body is not JSON (${messageOf(error)}).`);
  }
  if (!isObservation(body)) {
    const [{ instancePath, message }] = isObservation.errors ?? [];
    throw new RequestError('invalid_request', `body${instancePath} ${message}. GET /docs gives the schema.`);
  }
  for (const { query, seen } of body.blocks) {
    readRequest(JSON.stringify(query), maxTables);
    if (seen.some(({ tables }) => tables > allTables(query))) {
      throw new RequestError('invalid_request', 'Seen rows name a table that the query does not have.');
    }
  }
  return body;
}
