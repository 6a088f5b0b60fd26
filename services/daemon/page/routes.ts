/** Serves the status page. A browser cannot send a bearer token, so this route also takes it as a Basic password. */
import { createHash, timingSafeEqual } from 'node:crypto';
import type { FastifyInstance, FastifyReply, FastifySchema } from 'fastify';
import { refused } from '../answering/reply.js';
import type { Service } from '../service.js';
import { CONTENT_POLICY, page } from './frame.js';
import type { Paging } from './status-page.js';

const HOW_TO_SIGN_IN =
  "This page needs the daemon's token. Reload it, and give the token as the password, with any user name.";

const digestOf = (text: string): Buffer => createHash('sha256').update(text).digest();

function carriesToken(authorization: string, token: string): boolean {
  const [, scheme = '', value = ''] = /^(\w+) +(.*)$/.exec(authorization.trim()) ?? [];
  const pair = Buffer.from(value, 'base64').toString();
  const given = scheme.toLowerCase() === 'basic' ? pair.slice(pair.indexOf(':') + 1) : value;
  return /^(basic|bearer)$/i.test(scheme) && timingSafeEqual(digestOf(given), digestOf(token));
}

function sendPage(reply: FastifyReply, text: string): FastifyReply {
  return reply
    .type('text/html; charset=utf-8')
    .header('content-security-policy', `${CONTENT_POLICY}; frame-ancestors 'none'`)
    .header('x-content-type-options', 'nosniff')
    .header('cache-control', 'no-store')
    .send(text);
}

export function addPageRoutes(app: FastifyInstance, service: Service): void {
  // Neither route is part of the API, so the OpenAPI document leaves them out.
  const schema = { hide: true } as FastifySchema;
  app.get<{ Querystring: Paging }>('/status', { schema }, async ({ headers, query }, reply) => {
    const { settings, guard, metrics, dispatcher, missingJoins } = service;
    if (settings.token && !carriesToken(headers.authorization ?? '', settings.token)) {
      // A browser's first request never has the password, so only a wrong one counts as a refusal.
      if (headers.authorization) service.record(refused('unauthorized', HOW_TO_SIGN_IN));
      reply.code(401).header('www-authenticate', 'Basic realm="Rowcast: the password is its token", charset="UTF-8"');
      return sendPage(reply, page('Rowcast status', HOW_TO_SIGN_IN, []));
    }
    const { statusPage, windowOf } = await import('./status-page.js');
    const { models } = dispatcher;
    const content = {
      statements: guard.statements(windowOf(query)),
      incidents: guard.incidents(windowOf(query)),
      summary: guard.summary(windowOf(query)),
      tables: metrics.freshness(),
      models,
      accuracy: models.map(({ schema: { database } }) => ({
        name: database.name,
        accuracy: service.learning.accuracyOf(database, windowOf(query)),
      })),
      missingJoins: missingJoins.list(models),
    };
    return sendPage(reply, statusPage({ ...content, now: Date.now() }, query));
  });
  // Relative, so that it also works behind a proxy that adds a prefix.
  app.get('/', { schema }, (_request, reply) => reply.redirect('status'));
}
