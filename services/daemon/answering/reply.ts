import type { TableSighting } from '../../models/model.js';
import type { DeclineReason } from '../../query/query.js';

export type Route = 'estimate' | 'hints';

/** A finished reply, with what the metrics want to know of it. Plain data, so that a thread can send it. */
export interface Reply {
  readonly status: number;
  readonly body: string;
  /** The `error` of a reply that is not 200. */
  readonly refusal?: Refusal;
  readonly subplans?: number;
  readonly declined?: readonly DeclineReason[];
  readonly negatives?: number;
  readonly cached?: boolean;
  /** The checksum of the model that answered. */
  readonly model?: string;
  /** What the request showed of that model's tables. */
  readonly sightings?: readonly TableSighting[];
  /** Joins of the request that the model lacks. */
  readonly missingJoins?: readonly string[];
  /** Set for a fault of the daemon's own. */
  readonly fault?: { readonly message: string; readonly trace: string };
}

const STATUSES = {
  invalid_request: 400,
  unauthorized: 401,
  not_found: 404,
  body_too_large: 413,
  too_many_tables: 413,
  unusable_sql: 422,
  internal: 500,
  no_model: 503,
  overloaded: 503,
} as const;

export type Refusal = keyof typeof STATUSES;

export const REFUSALS = Object.keys(STATUSES) as Refusal[];

export function refused(refusal: Refusal, message: string): Reply {
  return { status: STATUSES[refusal], body: JSON.stringify({ error: refusal, message }), refusal };
}

export class RequestError extends Error {
  readonly refusal: Refusal;

  constructor(refusal: Refusal, message: string) {
    super(message);
    this.refusal = refusal;
  }
}

/** An error's message may quote a query's constant, so it is kept apart from the trace. */
export function failed(error: unknown): Reply {
  if (error instanceof RequestError) return refused(error.refusal, error.message);
  const { name, message, stack = '' } = error instanceof Error ? error : new Error(String(error));
  const trace = name + stack.slice(stack.indexOf(message) + message.length);
  return {
    ...refused('internal', 'The daemon failed on this request. Its log says where.'),
    fault: { message, trace },
  };
}
