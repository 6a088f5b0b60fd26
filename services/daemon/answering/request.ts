/** From a request's body to a checked Query, or to SQL. */
import type { ValidateFunction } from 'ajv';
import { Ajv } from 'ajv';
import type { Predicate, Query } from '../../query/query.js';
import { allTables, MAX_PREDICATE_DEPTH } from '../../query/query.js';
import { messageOf } from '../../support/errors.js';
import { PREDICATE, QUERY, SQL_REQUEST } from '../http/schemas.js';
import { RequestError } from './reply.js';

export interface SqlRequest {
  readonly sql: string;
  readonly database?: string;
}

// Checking the schemas themselves, which the tests do, and tidying their code would slow every start.
const quickly = { meta: false, validateSchema: false, code: { optimize: false } };
const ajv = new Ajv({ discriminator: true, schemas: [PREDICATE], ...quickly });
const isQuery = ajv.compile<Query>(QUERY);
const isSqlRequest = ajv.compile<SqlRequest>(SQL_REQUEST);

const invalid = (message: string): RequestError => new RequestError('invalid_request', message);
const tooDeep = (): RequestError => invalid(`A predicate may nest at most ${MAX_PREDICATE_DEPTH} deep.`);

function validated<T>(body: unknown, isValid: ValidateFunction<T>): T {
  try {
    if (isValid(body)) return body;
  } catch (error) {
    throw error instanceof RangeError ? tooDeep() : error;
  }
  const [{ instancePath, message, params }] = isValid.errors ?? [];
  const detail = params.additionalProperty ?? params.allowedValues?.join(' ') ?? params.tagValue;
  throw invalid(`body${instancePath} ${message}${detail ? `: ${detail}` : ''}. GET /docs gives the schema.`);
}

function fitsIn(predicate: Predicate, depth: number): boolean {
  if (depth < 0) return false;
  if (predicate.kind === 'not') return fitsIn(predicate.arg, depth - 1);
  return (predicate.kind !== 'and' && predicate.kind !== 'or') || predicate.args.every((arg) => fitsIn(arg, depth - 1));
}

/** What a JSON Schema cannot say: that indexes and sets point at things that are there. */
function checkReferences(query: Query): void {
  const { tables, joins, conditions = [], specialJoins = [] } = query;
  const all = allTables(query);
  for (const { filters } of tables) {
    for (const { predicate } of filters) if (!fitsIn(predicate, MAX_PREDICATE_DEPTH)) throw tooDeep();
  }
  for (const { left, right, on = -1 } of joins) {
    if (left.table >= tables.length || right.table >= tables.length || on >= specialJoins.length) {
      throw invalid('A join names a table or a special join that the query does not have.');
    }
  }
  for (const { tables: set, on = -1 } of conditions) {
    if (set > all || on >= specialJoins.length) {
      throw invalid('A condition names a table or a special join that the query does not have.');
    }
  }
  for (const { left, right } of specialJoins) {
    if (!left || !right || left & right || (left | right) > all) {
      throw invalid("A special join's sides must be two sets of the query's tables that are not empty and share none.");
    }
  }
}

export function checkTableCount({ tables }: Query, maxTables: number): void {
  if (tables.length <= maxTables) return;
  throw new RequestError('too_many_tables', `The query has ${tables.length} tables, and the limit is ${maxTables}.`);
}

export function readRequest(text: string, maxTables: number): Query | SqlRequest {
  let body: unknown;
  try {
    body = JSON.parse(text.charCodeAt(0) === 0xfeff ? text.slice(1) : text);
  } catch (error) {
    throw invalid(`The body is not JSON (${messageOf(error)}). Send a query, or {"sql": "SELECT ..."}.`);
  }
  if (typeof body === 'object' && body !== null && 'sql' in body) return validated(body, isSqlRequest);
  const query = validated(body, isQuery);
  checkTableCount(query, maxTables);
  checkReferences(query);
  return query;
}
