/** Answers the guard's requests: from a body to a reply, without Fastify, so that the direct path can use it too. */
import type { ValidateFunction } from 'ajv';
import { Ajv } from 'ajv';
import { Guard } from '../../guard/guard.js';
import type { Database, SyncRequest, TrialsRequest } from '../../guard/protocol.js';
import type { GuardRequest } from '../../guard/released.js';
import type { Choice } from '../../guard/status.js';
import { messageOf, RowcastError } from '../../support/errors.js';
import type { Reply } from '../answering/reply.js';
import { failed, RequestError, refused } from '../answering/reply.js';
import type { Learning } from '../learning/learning.js';
import {
  GUARD_REQUEST,
  PAGE_REQUEST,
  SUMMARY_REQUEST,
  SYNC_REQUEST,
  TRIALS_REQUEST,
  VERDICT_REQUEST,
} from './schemas.js';

/** Well under the 1 MB that the extension reads. */
const PAGE_BYTES = 500_000;

interface PageRequest {
  readonly userid: number;
  readonly seesAll: boolean;
  readonly ascii: boolean;
  readonly offset: number;
  readonly windowMs?: number;
}

interface VerdictRequest {
  readonly database: Database;
  readonly action: 'pin' | 'unpin' | 'reset';
  readonly queryid?: string;
  readonly choice?: Choice;
}

const ajv = new Ajv({ meta: false, validateSchema: false, discriminator: true, code: { optimize: false } });

/** The schema is compiled on first use, which keeps it out of the daemon's start. */
function handler<T>(
  schema: object,
  answer: (guard: Guard, request: T, learning?: Learning) => string,
): (guard: Guard, body: string, learning?: Learning) => Reply {
  let isValid: ValidateFunction<T> | undefined;
  const read = (body: string): T => {
    isValid ??= ajv.compile<T>(schema);
    let request: unknown;
    try {
      request = JSON.parse(body);
    } catch (error) {
      throw new RequestError('invalid_request', `The body is not JSON (${messageOf(error)}).`);
    }
    if (isValid(request)) return request;
    const [{ instancePath, message, params }] = isValid.errors ?? [];
    const allowed = params.allowedValues ? `: ${params.allowedValues.join(', ')}` : '';
    throw new RequestError('invalid_request', `body${instancePath} ${message}${allowed}.`);
  };
  return (guard, body, learning) => {
    try {
      return { status: 200, body: answer(guard, read(body), learning) };
    } catch (error) {
      return error instanceof RowcastError ? refused('invalid_request', error.message) : failed(error);
    }
  };
}

/** As in pg_stat_statements, another role sees the figures but nothing that tells which statement it is. */
const HIDDEN = {
  queryid: null,
  query: '<insufficient privilege>',
  cause: null,
  postgres_plan: null,
  chosen_plan: null,
};

/** `all` must keep its order as statements run, so that pages neither overlap nor skip. */
function page(name: string, all: readonly { userid: number }[], hidden: object, request: PageRequest): string {
  const { userid, seesAll, ascii, offset } = request;
  const rows: string[] = [];
  let next = offset;
  for (let bytes = 0; next < all.length && bytes < PAGE_BYTES; next++) {
    const row = JSON.stringify({ ...all[next], ...(!seesAll && all[next].userid !== userid && hidden) }, storable);
    rows.push(ascii ? row.replace(/[^ -~]/gu, '?') : row);
    bytes += Buffer.byteLength(row);
  }
  return `{"${name}":[${rows}],"next":${next < all.length ? next : null}}`;
}

const inOrder = (a: string, b: string): number => Number(a > b) - Number(a < b);

function statementsPage(guard: Guard, request: PageRequest): string {
  const all = guard
    .statements(request.windowMs)
    .sort((a, b) => a.dbid - b.dbid || a.userid - b.userid || inOrder(a.queryid + a.shape, b.queryid + b.shape));
  return page('statements', all, { ...HIDDEN, shape: null, queryids: null }, request);
}

function incidentsPage(guard: Guard, request: PageRequest): string {
  const all = guard.incidents(request.windowMs).sort((a, b) => inOrder(a.first_at + a.queryid, b.first_at + b.queryid));
  return page('incidents', all, HIDDEN, request);
}

/** PostgreSQL's text can hold neither a zero byte nor half a surrogate pair. */
function storable(_key: string, value: unknown): unknown {
  return typeof value === 'string' ? value.replace(/\p{Cs}|\0/gu, '?') : value;
}

function overrule(guard: Guard, { database, action, queryid, choice }: VerdictRequest): number {
  if (action === 'reset') return guard.reset(database, queryid);
  if (queryid === undefined || (action === 'pin' && !choice)) {
    throw new RequestError('invalid_request', 'A pin needs "queryid" and "choice", and its removal "queryid".');
  }
  return guard.pin(database, queryid, action === 'pin' ? choice : undefined);
}

export const answerGuard = handler<GuardRequest>(GUARD_REQUEST, (guard, request) =>
  JSON.stringify(guard.exchange(request)),
);
export const answerSync = handler<SyncRequest>(SYNC_REQUEST, (guard, request) => JSON.stringify(guard.sync(request)));
export const answerTrials = handler<TrialsRequest>(TRIALS_REQUEST, (guard, request) =>
  JSON.stringify(guard.trials(request)),
);
export const answerStatements = handler(PAGE_REQUEST, statementsPage);
export const answerIncidents = handler(PAGE_REQUEST, incidentsPage);
export const answerSummary = handler<{ database: Database; windowMs?: number }>(
  SUMMARY_REQUEST,
  (guard, { windowMs, database }, learning) =>
    JSON.stringify({
      ...guard.summary(windowMs, database),
      accuracy: learning?.accuracyOf(database, windowMs) ?? null,
    }),
);
export const answerVerdict = handler<VerdictRequest>(VERDICT_REQUEST, (guard, request) =>
  JSON.stringify({ statements: overrule(guard, request) }),
);

/** Compiles the guard's busy routes beforehand, since requests for counts would have to wait behind that. */
export function warmUpGuard(): void {
  const guard = new Guard();
  const common = { database: { name: '', system: '', oid: 1 }, userid: 1, shape: '1', queryid: '1', situation: 1 };
  const events = [{ type: 'statement', ...common, text: '1' }];
  const runs = [{ ...common, postgresCalls: 1, postgresMs: 9 }];
  answerSync(guard, JSON.stringify({ ...common, store: 1, sequence: 1, since: 0, epoch: 0, runs, events }));
  const sample = { values: 1, indexes: 1, postgresPlan: 1, features: 0, offered: 0 };
  answerTrials(guard, JSON.stringify({ ...common, ...sample, callerMs: 9, callerEnd: 'finished', trials: [] }));
  answerGuard(guard, JSON.stringify({ ...common, runs: [], ask: common }));
}
