/** The JSON Schemas of the guard's routes. Unknown fields pass, so that a newer extension can send more. */
import { LIMITS } from '../../guard/protocol.js';
import { INCIDENT_ACTIONS, INCIDENT_KINDS, PINNABLE } from '../../guard/status.js';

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

const shaped = { userid: hash, shape: queryid, situation: hash };
const named = { ...shaped, queryid };
const skeleton = { type: 'string', pattern: '^[0-9a-fA-F]*$', maxLength: 4096 };
/** The guard cuts a text that is too long, since a refusal would lose the whole sync. */
const anyText = { type: 'string' };
const amounts = (...names: readonly string[]): Fields => Object.fromEntries(names.map((name) => [name, amount]));

const runs = object(named, {
  ...amounts('postgresCalls', 'postgresMs', 'cancelledCalls', 'cancelledMs', 'chosenCalls', 'chosenMs'),
  ...amounts('rescuedCalls', 'rescuedMs', 'lostCalls', 'wastedMs', 'trialMs', 'maxMs'),
  histogram: list(amount, 24),
});

const event = {
  type: 'object',
  required: ['type'],
  discriminator: { propertyName: 'type' },
  oneOf: [
    object({ type: among('statement'), ...named, text: anyText }, { postgresPlan: anyText }),
    object(
      {
        ...{ type: among(...INCIDENT_KINDS), ...named, switches: hash, plan: hash },
        ...amounts('at', 'pausedMs', 'chosenMs', 'sufferedCalls'),
        ...{ cause: anyText, done: among(...INCIDENT_ACTIONS) },
      },
      { skeleton, postgresPlan: anyText, chosenPlan: anyText, usualMs: amount },
    ),
    object({ type: among('suffered'), ...shaped, calls: amount }),
    object({ type: among('dropped'), ...shaped, why: among('late', 'failed', 'unplannable') }),
  ],
};

export const SYNC_REQUEST = object(
  { database, store: { type: 'number' }, ...amounts('sequence', 'since', 'epoch') },
  { runs: list(runs, 100_000), events: list(event, 10_000), unwatchedMs: amount },
);

const searchTrial = object(
  { switches: hash, end: among('finished', 'cut', 'failed', 'same', 'killed'), ms: amount },
  {
    ...amounts('planMs', 'cpuMs', 'rows'),
    ...{ plan: hash, checksum: { anyOf: [{ type: 'number' }, text(32)] }, skeleton, outline: anyText },
  },
);

export const TRIALS_REQUEST = object(
  {
    ...{ database, ...named, values: hash, indexes: hash, postgresPlan: hash, features: hash, offered: hash },
    ...{ callerMs: amount, callerEnd: among('finished', 'cancelled', 'rescued', 'chosen') },
    trials: list(searchTrial, LIMITS.trials),
  },
  { isBusy: boolean },
);

export const PAGE_REQUEST = object(
  { userid: hash, seesAll: boolean, ascii: boolean, offset: hash },
  { windowMs: amount },
);

export const SUMMARY_REQUEST = object({ database }, { windowMs: amount });

export const VERDICT_REQUEST = object(
  { database, action: among('pin', 'unpin', 'reset') },
  { queryid, choice: among(...PINNABLE) },
);
