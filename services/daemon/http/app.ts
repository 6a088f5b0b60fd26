import type { FastifyError, FastifyInstance } from 'fastify';
import Fastify from 'fastify';
import type { Model } from '../../models/model.js';
import { packageVersion } from '../../support/package-files.js';
import type { CountSource } from '../answering/answerer.js';
import type { Reply } from '../answering/reply.js';
import { failed, refused } from '../answering/reply.js';
import { Service } from '../service.js';
import type { Settings } from '../settings.js';
import { DEFAULTS } from '../settings.js';
import { addDirectPath } from './direct.js';
import { addRoutes, send } from './routes.js';
import { PREDICATE } from './schemas.js';

export type { CountSource };

export type AppOptions = ({ readonly models: readonly Model[] } | { readonly source: CountSource }) &
  Partial<Pick<Settings, 'token' | 'maxBodyBytes' | 'maxTables' | 'maxWaitMs' | 'cacheMb' | 'stateFile'>> & {
    /** Answers plain POST /v1/estimate from the socket, as `rowcast serve` does. Those requests skip the app's hooks. */
    readonly direct?: boolean;
  };

const REQUEST_TIMEOUT_MS = 30_000;

function createServer(bodyLimit: number): FastifyInstance {
  const app = Fastify({
    bodyLimit,
    http: { keepAlive: true, keepAliveInitialDelay: 60_000 },
    requestTimeout: REQUEST_TIMEOUT_MS,
    return503OnClosing: false,
    // A body is validated by whichever thread answers it (request.ts), so Fastify need not load its compilers.
    schemaController: {
      compilersFactory: {
        buildValidator: (() => () => () => true) as never,
        buildSerializer: (() => () => (payload: unknown) => JSON.stringify(payload)) as never,
      },
    },
  });
  // A backend may sit idle for hours between statements. TCP's own keep-alive finds the ones that died.
  app.server.keepAliveTimeout = 0;
  return app;
}

/** Made on first use from a second app with the same routes, which keeps the generator out of start-up. */
async function openApiOf(service: Service): Promise<object> {
  const app = createServer(service.settings.maxBodyBytes).addSchema(PREDICATE);
  await app.register((await import('@fastify/swagger')).default, {
    openapi: {
      info: { title: 'Rowcast', description: "Row counts for PostgreSQL's planner", version: packageVersion() },
      components: { securitySchemes: { token: { type: 'http', scheme: 'bearer' } } },
      security: [{ token: [] }, {}],
    },
    refResolver: { buildLocalReference: (schema) => String(schema.$id) },
  });
  addRoutes(app, service);
  await app.ready();
  return app.swagger();
}

function refusalOf(error: FastifyError, status: number, { maxBodyBytes }: Settings): Reply {
  if (status === 401) return refused('unauthorized', "Send the daemon's token as: Authorization: Bearer TOKEN");
  if (error.statusCode === 413) return refused('body_too_large', `A request may have at most ${maxBodyBytes} bytes.`);
  return (error.statusCode ?? 500) < 500 ? refused('invalid_request', error.message) : failed(error);
}

export function appFor(service: Service, direct: boolean): FastifyInstance {
  const app = createServer(service.settings.maxBodyBytes);
  if (direct) addDirectPath(app, service);
  // Node refuses a request without a Host, but would take the first of two.
  app.addHook('onRequest', ({ raw }, reply, done) => {
    const hosts = raw.rawHeaders.filter((text, at) => at % 2 === 0 && text.toLowerCase() === 'host');
    if (hosts.length > 1) send(reply, refused('invalid_request', 'A request may have only one Host header.'));
    else done();
  });
  // Any content type is read as JSON, so that a bare `curl -d` works.
  app.removeAllContentTypeParsers();
  for (const type of ['application/json', '*']) {
    app.addContentTypeParser(type, { parseAs: 'buffer' }, (_request, body, done) => done(null, body.toString()));
  }
  app.setErrorHandler((error: FastifyError, _request, reply) => {
    const outcome = refusalOf(error, reply.statusCode, service.settings);
    service.record(outcome);
    send(reply, outcome);
  });
  app.setNotFoundHandler((_request, reply) => {
    const outcome = refused('not_found', 'There is no such route for this method. GET /docs lists the routes.');
    service.record(outcome);
    send(reply, outcome);
  });
  app.server.on('connection', (socket) => {
    service.metrics.connections++;
    socket.once('close', () => service.metrics.connections--);
  });
  app.addHook('onReady', async () => service.stateFile?.open());
  app.addHook('onClose', async () => service.stateFile?.close());
  addRoutes(app, service);
  let openApi: Promise<object> | undefined;
  app.get('/docs', () => {
    openApi ??= openApiOf(service);
    return openApi;
  });
  return app;
}

/** The daemon's routes over loaded models, or over any other source of counts. It answers on the calling thread. */
export function buildApp(options: AppOptions): FastifyInstance {
  const given = Object.entries(options).filter(([, value]) => value !== undefined);
  const settings = { ...DEFAULTS, ...Object.fromEntries(given) };
  const service = new Service(settings, undefined, 'source' in options ? options.source : undefined);
  if ('models' in options) service.dispatcher.serve(options.models);
  return appFor(service, options.direct ?? false);
}
