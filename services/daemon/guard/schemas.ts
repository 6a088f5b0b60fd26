/** The JSON Schemas of the guard's routes. Unknown fields pass, so that a newer extension can send more. */
import { CHOICES } from '../../guard/status.js';

type JsonSchema = Readonly<Record<string, unknown>>;
type Fields = Readonly<Record<string, JsonSchema>>;

function object(required: Fields, optional: Fields = {}): JsonSchema {
  return { type: 'object', properties: { ...required, ...optional }, required: Object.keys(required) };
}

const list = (items: JsonSchema, maxItems: number): JsonSchema => ({ type: 'array', items, maxItems });
const among = (...values: readonly string[]): JsonSchema => ({ type: 'string', enum: values });
const text = (maxLength: number): JsonSchema => ({ type: 'string', maxLength });

const boolean = { type: 'boolean' };
const amount = { type: 'number', minimum: 0, maximum: 2 ** 53 };
const hash = { type: 'integer', minimum: 0, maximum: 2 ** 32 - 1 };
const queryid = { type: 'string', pattern: '^-?\\d{1,19}$' };
const outline = text(4096);
const database = object({ name: text(256), system: text(20), oid: hash });
const subject = { userid: hash, queryid, situation: hash };

const attempt = {
  switches: hash,
  plan: hash,
  ms: amount,
  cpu: amount,
  workerCpu: amount,
  processes: { type: 'integer', minimum: 1 },
  blocks: amount,
  reads: amount,
  sleeps: amount,
};

const trial = object(
  { ...attempt, end: among('finished', 'cut', 'failed', 'same', 'known', 'no_counts') },
  { outline },
);

const run = object(
  {
    ...subject,
    ...attempt,
    values: hash,
    indexes: hash,
    features: hash,
    planMs: amount,
    sendMs: amount,
    end: among('finished', 'cancelled', 'failed'),
  },
  {
    repeatable: among('twice', 'once', 'never'),
    blocked: among('serializable', 'timeout', 'standby', 'partial'),
    trials: list(trial, 32),
    observed: list({ ...list(amount, 4), minItems: 4 }, 100_000),
    text: text(8192),
    outline,
  },
);

export const GUARD_REQUEST = object(
  { database, runs: list(run, 10_000) },
  { ask: object(subject, { explain: boolean }) },
);

export const PAGE_REQUEST = object({ userid: hash, seesAll: boolean, ascii: boolean, offset: hash });

export const VERDICT_REQUEST = object(
  { database, action: among('pin', 'unpin', 'reset') },
  { queryid, choice: among(...CHOICES) },
);
