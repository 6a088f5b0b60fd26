/** Makes a shape ready to be measured: checks that it is safe to run, and chooses the calls that stand for it. */
import { parametersOf } from '../../query/workload/parameters.js';
import { RowcastError } from '../../support/errors.js';
import { sqlState } from '../../trainer/database/failures.js';
import type { Cause } from '../advice.js';
import { temporaryTableCause } from '../causes/function-source.js';
import type { Context } from '../context.js';
import type { Reach } from '../server/reach.js';
import type { Settings } from '../server/sandbox.js';
import { isSetback, PREPARED } from '../server/sandbox.js';
import { loadTables } from '../sql/blocks.js';
import { bindValues, parseOne } from '../sql/tree.js';
import type { Occurrence, Shape } from './collect.js';
import { drawValues } from './draw-values.js';
import type { ReadingForm } from './reading-form.js';
import { readingForm } from './reading-form.js';

/** One way of calling a statement. */
export interface Call {
  /** As the application sends it. */
  readonly sql: string;
  readonly line?: number;
  readonly form: ReadingForm;
  readonly values: readonly string[];
  readonly types: readonly string[];
  /** For a prepared statement, the values of the executions before this one, which decide if its plan is generic. */
  readonly earlier?: readonly (readonly string[])[];
  /** Settings for this statement alone. */
  readonly settings?: Settings;
  /** It calls a function whose statements no plan shows. */
  readonly hidesWork: boolean;
}

export interface Statement {
  readonly shape: Shape;
  readonly reach: Reach;
  readonly valuesDrawn: boolean;
  /** Once they have been timed, the slowest is first. */
  calls: Call[];
}

/** The statement is not run, for the reason in the message. */
export class Refused extends RowcastError {
  constructor(
    reason: string,
    readonly suspected?: Cause,
  ) {
    super(reason);
  }
}

const SAMPLED_CALLS = 8;
const DRAWN_CALLS = 3;
/** PostgreSQL makes this many custom plans before it considers the generic one. */
const CUSTOM_PLANS = 5;
const INDETERMINATE_TYPES = ['42P18', '42P08', '42725', '42883', '42804'];

/** Evenly spread, and with the last. */
function sampleOf(occurrences: readonly Occurrence[]): Occurrence[] {
  const distinct = [...new Map(occurrences.map((one) => [JSON.stringify([one.sql, one.executed]), one])).values()];
  if (distinct.length <= SAMPLED_CALLS) return distinct;
  return Array.from(
    { length: SAMPLED_CALLS },
    (_, i) => distinct[Math.round((i * (distinct.length - 1)) / (SAMPLED_CALLS - 1))],
  );
}

/** PREPARE runs nothing. Empty where the types cannot be inferred, as where every constant of `1 + 2` became a parameter. */
async function parameterTypes({ sandbox }: Context, sql: string, declared: readonly string[]): Promise<string[]> {
  try {
    return await sandbox.transaction(async (trial) => {
      await trial.read(`PREPARE ${PREPARED} ${declared.length > 0 ? `(${declared.join(', ')})` : ''} AS ${sql}`);
      trial.afterwards(`DEALLOCATE ${PREPARED}`);
      const query = 'SELECT parameter_types::text[] AS types FROM pg_prepared_statements WHERE name = $1';
      return (await trial.catalog<{ types: string[] }>(query, [PREPARED]))[0].types;
    });
  } catch (error) {
    if (isSetback(error) && INDETERMINATE_TYPES.includes(sqlState(error))) return [];
    throw error;
  }
}

export function typedValues({ values, types }: Pick<Call, 'values' | 'types'>): string[] {
  return values.map((value, i) => (types[i] ? `${value}::${types[i]}` : value));
}

export function boundSql(call: Call): string {
  return bindValues(call.form.sql, typedValues(call));
}

async function checked(context: Context, sql: string): Promise<Reach> {
  const reach = await context.reach.of(parseOne(sql));
  if (!reach.refusal) return reach;
  throw new Refused(reach.refusal, reach.culprit && temporaryTableCause(reach.culprit));
}

export async function prepareStatement(context: Context, shape: Shape): Promise<Statement> {
  const { sandbox, catalog, options } = context;
  const sample = sampleOf(shape.occurrences);
  await loadTables(parseOne(sample[0].sql), catalog);
  const reach = await checked(context, readingForm(sample[0].sql, catalog).sql);
  const hidesWork = reach.routines.length > 0;
  const calls: Call[] = [];
  let valuesDrawn = false;
  // Calls with real values are better than any that are drawn.
  const withValues = sample.filter(({ sql, executed }) => executed || parametersOf(sql).length === 0);
  for (const occurrence of withValues.length > 0 ? withValues : sample.slice(0, 1)) {
    const { sql, line, executed } = occurrence;
    const base = { sql, line, form: readingForm(sql, catalog), hidesWork };
    if (!executed && parametersOf(sql).length === 0) {
      calls.push({ ...base, values: [], types: [] });
      continue;
    }
    const types = await parameterTypes(context, sql, executed?.types ?? []);
    const before = shape.occurrences.slice(0, shape.occurrences.indexOf(occurrence));
    const sets = executed
      ? [...before.slice(0, CUSTOM_PLANS).map((one) => one.executed?.values ?? []), executed.values]
      : await drawValues(sandbox, catalog, base.form.sql, {
          types,
          count: DRAWN_CALLS + CUSTOM_PLANS,
          seed: options.seed,
        });
    // An argument of EXECUTE can call a function, and a parameter's type can be a domain whose check does.
    await checked(context, `SELECT ${sets.flatMap((values) => typedValues({ values, types })).join(', ')}`);
    if (executed && types.length !== executed.values.length) throw new Refused('its EXECUTE does not fit its PREPARE');
    valuesDrawn ||= !executed;
    if (executed) calls.push({ ...base, values: executed.values, types, earlier: sets.slice(0, -1) });
    else {
      const earlier = types.length > 0 ? sets.filter((_, i) => i % 3 !== 1) : undefined;
      const drawn = new Map(sets.filter((_, i) => i % 3 === 1).map((values) => [values.join(), values]));
      for (const values of drawn.values()) calls.push({ ...base, values, types, earlier });
    }
  }
  return { shape, reach, valuesDrawn, calls };
}
