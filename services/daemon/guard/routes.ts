import type { FastifyInstance, FastifyReply, FastifySchema } from 'fastify';
import type { Guard } from '../../guard/guard.js';
import type { Reply } from '../answering/reply.js';
import { refused } from '../answering/reply.js';
import { answerGuard, answerPage, answerVerdict } from './requests.js';
import { GUARD_REQUEST, PAGE_REQUEST, VERDICT_REQUEST } from './schemas.js';

const POSTS = [
  ['/v1/guard', 'Reports executions, and asks which plan to run', GUARD_REQUEST, answerGuard],
  ['/v1/statements', 'A page of the watched statements, as one role may see them', PAGE_REQUEST, answerPage],
  ['/v1/verdicts', 'Pins, unpins or resets what is known of a statement', VERDICT_REQUEST, answerVerdict],
] as const;

/** Browsers name the page that sends a request. Any page could otherwise post to a daemon that has no token. */
const FROM_BROWSER = refused('invalid_request', 'This route takes no requests from web pages.');

export function addGuardRoutes(
  app: FastifyInstance,
  guard: Guard,
  send: (reply: FastifyReply, answer: Reply) => void,
): void {
  for (const [path, summary, body, answer] of POSTS) {
    app.post(path, { schema: { summary, body } as FastifySchema }, ({ headers, body: text }, reply) => {
      send(reply, headers.origin ? FROM_BROWSER : answer(guard, (text as string | undefined) ?? ''));
    });
  }
  app.get('/v1/statements', { schema: { summary: 'The watched statements' } as FastifySchema }, async () => ({
    statements: guard.statements(),
    totals: guard.totals(),
  }));
}
