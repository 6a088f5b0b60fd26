import type { FastifyInstance, FastifyReply, FastifySchema } from 'fastify';
import type { Reply } from '../answering/reply.js';
import { refused } from '../answering/reply.js';
import type { Service } from '../service.js';
import {
  answerGuard,
  answerIncidents,
  answerStatements,
  answerSummary,
  answerSync,
  answerTrials,
  answerVerdict,
} from './requests.js';
import {
  GUARD_REQUEST,
  PAGE_REQUEST,
  SUMMARY_REQUEST,
  SYNC_REQUEST,
  TRIALS_REQUEST,
  VERDICT_REQUEST,
} from './schemas.js';

const POSTS = [
  ['/v1/sync', "Reports a database's calls and incidents, and fetches its verdicts and pins", SYNC_REQUEST, answerSync],
  ['/v1/trials', 'Reports the trials of a search, and asks for the next', TRIALS_REQUEST, answerTrials],
  ['/v1/guard', "Takes an older extension's executions, and says which plan to run", GUARD_REQUEST, answerGuard],
  ['/v1/statements', 'A page of the watched statements, as one role may see them', PAGE_REQUEST, answerStatements],
  ['/v1/incidents', 'A page of the plan flips and rescues, as one role may see them', PAGE_REQUEST, answerIncidents],
  ['/v1/summary', "A database's net gain, and advice", SUMMARY_REQUEST, answerSummary],
  ['/v1/verdicts', 'Pins, unpins or resets what is known of a statement', VERDICT_REQUEST, answerVerdict],
] as const;

/** Browsers name the page that sends a request. Any page could otherwise post to a daemon that has no token. */
export const FROM_BROWSER = refused('invalid_request', 'This route takes no requests from web pages.');

export function addGuardRoutes(
  app: FastifyInstance,
  { guard, learning }: Service,
  send: (reply: FastifyReply, answer: Reply) => void,
): void {
  for (const [path, summary, body, answer] of POSTS) {
    app.post(path, { schema: { summary, body } as FastifySchema }, ({ headers, body: text }, reply) => {
      send(reply, headers.origin ? FROM_BROWSER : answer(guard, (text as string | undefined) ?? '', learning));
    });
  }
  app.get('/v1/statements', { schema: { summary: 'The watched statements' } as FastifySchema }, async () => ({
    statements: guard.statements(),
    totals: guard.totals(),
  }));
  app.get('/v1/incidents', { schema: { summary: 'The plan flips and rescues' } as FastifySchema }, async () => ({
    incidents: guard.incidents(),
  }));
}
