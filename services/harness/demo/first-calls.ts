/** The demo's rescue: statements that Rowcast has never seen run once in mode auto, and once under PostgreSQL alone. */
import type { Call } from '../bench/records.js';
import type { Sessions } from './turn-on.js';

const NOTICEABLE_MS = 100;

export interface FirstCall {
  readonly line: number;
  readonly sql: string;
  readonly postgres: Omit<Call, 'atMs'>;
  readonly auto: Omit<Call, 'atMs'>;
}

export async function runFirstCalls(
  sessions: Sessions,
  statements: readonly { readonly line: number; readonly sql: string }[],
): Promise<FirstCall[]> {
  const calls: FirstCall[] = [];
  for (const { line, sql } of statements) {
    // Mode auto goes first, so that a cold cache counts against it.
    const auto = await sessions.call('auto', sql);
    const postgres = await sessions.call('off', sql);
    // The bench names the statements that PostgreSQL refuses.
    if (postgres.outcome !== 'error') calls.push({ line, sql, auto, postgres });
  }
  return calls;
}

/** Of the statements whose time mode auto halved, the one that is quickest to examine. Empty if there is none. */
export function quickestGain(calls: readonly FirstCall[]): string[] {
  return calls
    .filter(({ auto, postgres }) => auto.result && postgres.ms > Math.max(2 * auto.ms, NOTICEABLE_MS))
    .sort((a, b) => a.postgres.ms - b.postgres.ms)
    .slice(0, 1)
    .map(({ sql }) => sql);
}
