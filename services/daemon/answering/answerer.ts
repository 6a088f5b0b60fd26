/** Turns a request's body into its reply. The main thread and each worker thread have one. */
import { addRowsHint } from '../../bridge/hints/add-hint.js';
import { isSameDatabase } from '../../models/answer/fit.js';
import type { Model, TableSighting } from '../../models/model.js';
import type { Estimates, Query } from '../../query/query.js';
import type { Schema } from '../../query/schema.js';
import { RowcastError } from '../../support/errors.js';
import { missingJoinsOf } from '../upkeep/missing-joins.js';
import type { Reply, Route } from './reply.js';
import { failed, RequestError } from './reply.js';
import type { SqlRequest } from './request.js';
import { checkTableCount, readRequest } from './request.js';

/** Row counts from somewhere other than a model file: exact counts, a count file, another estimator. */
export interface CountSource {
  estimate(query: Query): Estimates | Promise<Estimates>;
  /** With it, the daemon accepts SQL as well. */
  readonly schema?: Schema;
}

const OTHER_DATABASE: Estimates = { subplans: [], declined: ['other_database'] };

function replied(estimates: Estimates): Reply {
  const { subplans, declined } = estimates;
  return { status: 200, body: JSON.stringify(estimates), subplans: subplans.length, declined };
}

export class Answerer {
  readonly #maxTables: number;
  readonly #source?: CountSource;
  readonly #models: readonly Model[];

  constructor(models: readonly Model[], maxTables: number, source?: CountSource) {
    this.#models = models;
    this.#maxTables = maxTables;
    this.#source = source;
  }

  /** Never throws or rejects. Synchronous for a Query that a model answers. */
  answer(route: Route, body: string): Reply | Promise<Reply> {
    try {
      const request = readRequest(body, this.#maxTables);
      if (!this.#source && this.#models.length === 0) throw new RequestError('no_model', 'No model is loaded yet.');
      if ('sql' in request) return this.#answerSql(route, request).catch(failed);
      if (route === 'hints') throw new RequestError('invalid_request', 'Send {"sql": "SELECT ..."}.');
      return this.#source
        ? Promise.resolve(this.#source.estimate(request)).then(replied).catch(failed)
        : this.#estimate(request);
    } catch (error) {
      return failed(error);
    }
  }

  #ambiguous(): RequestError {
    const names = this.#models.map((model) => model.schema.database.name).join(', ');
    return new RequestError('invalid_request', `Set "database" to choose one of the loaded models: ${names}.`);
  }

  #estimate(query: Query): Reply {
    if (!query.database && this.#models.length > 1) throw this.#ambiguous();
    const model = this.#models.find(({ schema }) => isSameDatabase(schema, query));
    if (!model) return replied(OTHER_DATABASE);
    const before = model.negatives;
    const sightings: TableSighting[] = [];
    const estimates = model.estimate(query, (sighting) => sightings.push(sighting));
    return {
      status: 200,
      body: JSON.stringify(estimates),
      subplans: estimates.subplans.length,
      declined: estimates.declined,
      negatives: model.negatives - before,
      model: model.checksum,
      sightings,
      missingJoins: missingJoinsOf(model, model.finder, query),
    };
  }

  #sourceNamed(database: string | undefined): CountSource {
    if (this.#source) return this.#source;
    const named = this.#models.filter(
      (model) => (database ?? model.schema.database.name) === model.schema.database.name,
    );
    if (named.length !== 1) throw this.#ambiguous();
    return named[0];
  }

  async #answerSql(route: Route, { sql, database }: SqlRequest): Promise<Reply> {
    const source = this.#sourceNamed(database);
    if (!source.schema)
      throw new RequestError('invalid_request', 'This daemon has no schema to read SQL by. Send a query.');
    const { loadParser, sqlToQuery } = await import('../../query/sql/parse.js');
    await loadParser();
    let query: Query;
    try {
      query = sqlToQuery(sql, source.schema);
    } catch (error) {
      throw error instanceof RowcastError
        ? new RequestError('unusable_sql', `Cannot use the SQL: ${error.message}`)
        : error;
    }
    checkTableCount(query, this.#maxTables);
    const estimates = await source.estimate(query);
    if (route === 'hints') return { ...replied(estimates), body: JSON.stringify(addRowsHint(sql, query, estimates)) };
    const rows = this.#source ? undefined : Math.round((source as Model).rows(query));
    const aliases = query.tables.map((table) => table.alias);
    return { ...replied(estimates), body: JSON.stringify({ rows, aliases, ...estimates }) };
  }
}
