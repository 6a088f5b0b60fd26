/** A stream's arms: ways to run the server, each for one whole pass. */
import { UsageError } from '../../../support/errors.js';
import { AUTO, BASELINE } from '../records.js';

export const TUNED = 'tuned';
/** PostgreSQL once more, after all other arms. Its differences from the first pass are the noise. */
export const AGAIN = 'postgres-again';

/** What a DBA would try first. */
const TUNED_SETTINGS = { random_page_cost: 1.1, jit: 'off', work_mem: '64MB' };

export interface StreamArm {
  readonly name: string;
  readonly mode: 'off' | 'on' | 'auto';
  readonly settings?: Readonly<Record<string, string | number>>;
  /** The name of the model that its daemon serves. */
  readonly model?: string;
}

/** In the order in which they run. Without `chosen`: PostgreSQL, tuned, each model, and with `hasAuto`, auto. */
export function streamArms(models: readonly string[], hasAuto: boolean, chosen?: readonly string[]): StreamArm[] {
  const all: StreamArm[] = [
    { name: BASELINE, mode: 'off' },
    { name: TUNED, mode: 'off', settings: TUNED_SETTINGS },
    ...models.map((name): StreamArm => ({ name, mode: 'on', model: name })),
    { name: AUTO, mode: 'auto', model: models[0] },
    { name: AGAIN, mode: 'off' },
  ];
  const names = all.map(({ name }) => name);
  const twice = names.find((name, i) => names.indexOf(name) !== i);
  if (twice) throw new UsageError(`Two arms would be called "${twice}". Name the model with --model NAME=FILE.`);
  const unknown = chosen?.find((name) => !names.includes(name));
  if (unknown !== undefined) throw new UsageError(`--arms has no "${unknown}". Choose from: ${names.join(', ')}.`);
  const wanted = [BASELINE, ...(chosen ?? [TUNED, ...models]), ...(hasAuto ? [AUTO] : [])];
  return all.filter(({ name }) => wanted.includes(name));
}

export function isRowcastArm(name: string): boolean {
  return ![BASELINE, TUNED, AGAIN].includes(name);
}
