import bearerAuth from '@fastify/bearer-auth';
import type { FastifyInstance, FastifyReply, FastifySchema, RouteHandlerMethod } from 'fastify';
import type { Model } from '../../models/model.js';
import type { Reply, Route } from '../answering/reply.js';
import { refused } from '../answering/reply.js';
import { addGuardRoutes, FROM_BROWSER } from '../guard/routes.js';
import { OBSERVATION } from '../learning/observations.js';
import { addPageRoutes } from '../page/routes.js';
import type { Service } from '../service.js';
import { OBSERVATIONS_HEADER } from './request-head.js';
import { ESTIMATES, FAILURE, HINTS, MISSING_JOINS, MODELS, QUERY, SQL_REQUEST, STATUS } from './schemas.js';

export function send(reply: FastifyReply, { status, body, model }: Reply): void {
  if (model) reply.header(OBSERVATIONS_HEADER, '1');
  if (status === 503) reply.header('retry-after', '1');
  if (status === 401) reply.header('www-authenticate', 'Bearer');
  reply.code(status).header('content-type', 'application/json; charset=utf-8').send(body);
}

function answering(route: Route, service: Service): RouteHandlerMethod {
  return (request, reply) => {
    const start = performance.now();
    const body = (request.body as string | undefined) ?? '';
    const finish = (outcome: Reply): void => {
      send(reply, outcome);
      service.record(outcome, body, performance.now() - start);
    };
    const outcome = service.dispatcher.dispatch(route, body, start);
    if (outcome instanceof Promise) outcome.then(finish);
    else finish(outcome);
  };
}

export function describeModel({ schema, kind, checksum, trainedAt, bytes, singleTable, estimator }: Model): object {
  const [tables, joins, engine] = [schema.tables.length, schema.joins.length, estimator.engine ?? 'javascript'];
  return { database: schema.database, kind, checksum, trainedAt, bytes, tables, joins, singleTable, engine };
}

function documented(summary: string, ok: object, body?: object): { schema: FastifySchema } {
  const response = { 200: { description: 'Success', ...ok }, default: { description: 'A refusal', ...FAILURE } };
  return { schema: { summary, response, ...(body && { body }) } as FastifySchema };
}

/** Whatever tells of the data or its tables is behind the token. */
async function guardedRoutes(app: FastifyInstance, service: Service): Promise<void> {
  const { settings, dispatcher, metrics } = service;
  if (settings.token) {
    await app.register(bearerAuth, { keys: [settings.token], addHook: false, specCompliance: 'rfc6749' });
    app.addHook('onRequest', app.verifyBearerAuth as NonNullable<typeof app.verifyBearerAuth>);
  }
  const estimate = documented("The rows of a query block's sub-plans", ESTIMATES, { oneOf: [QUERY, SQL_REQUEST] });
  app.post('/v1/estimate', estimate, answering('estimate', service));
  app.post('/v1/hints', documented('A Rows hint for pg_hint_plan', HINTS, SQL_REQUEST), answering('hints', service));
  addGuardRoutes(app, service, send);
  app.post(
    '/v1/observations',
    documented('Reports the rows that a call saw', { type: 'object' }, OBSERVATION),
    ({ headers, body }, reply) =>
      send(reply, headers.origin ? FROM_BROWSER : service.learning.observe((body as string | undefined) ?? '')),
  );
  app.get('/v1/models', documented('The models being served', MODELS), async () => ({
    models: dispatcher.models.map(describeModel),
  }));
  app.get(
    '/v1/joins',
    documented('The joins that the planner asked about and the models lack', MISSING_JOINS),
    async () => ({ missing: service.missingJoins.list(dispatcher.models) }),
  );
  app.get('/metrics', documented('Metrics for Prometheus', { type: 'string' }), async (_request, reply) => {
    const { contentType, text } = await metrics.render();
    return reply.type(contentType).send(text);
  });
}

export function addRoutes(app: FastifyInstance, service: Service): void {
  app.register((guarded) => guardedRoutes(guarded, service));
  addPageRoutes(app, service);
  app.get('/health', documented('Whether the daemon is alive', STATUS), async () => ({ status: 'alive' }));
  app.get('/ready', documented('Whether a model is loaded', STATUS), (_request, reply) => {
    if (service.dispatcher.isReady) service.warm.then(() => reply.send({ status: 'ready' }));
    else send(reply, refused('no_model', 'No model is loaded yet.'));
  });
}
