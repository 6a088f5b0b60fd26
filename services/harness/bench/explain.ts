import type pg from 'pg';
import type { PlanNode } from '../../query/plan.js';
import { RowcastError } from '../../support/errors.js';
import type { Measurement } from './records.js';
import { TEXT_CELLS } from './result-hash.js';

/** The extension falls back without an error, which here would time PostgreSQL's plan under a model's name. */
const DAEMON_FAULTS = ['unreachable', 'unauthorized', 'overloaded', 'bad_reply', 'backing_off', 'timeout'];

interface Explained {
  readonly Plan: PlanNode;
  readonly 'Planning Time'?: number;
  readonly 'Execution Time'?: number;
  readonly JIT?: { readonly Options: Readonly<Record<string, boolean>> };
  readonly Rowcast?: {
    readonly Outcome: string;
    readonly Counts?: number;
    readonly Reason?: string;
    readonly 'Rescue Plan'?: string;
  };
}

export async function explain(client: pg.Client, options: string, sql: string): Promise<Omit<Measurement, 'outcome'>> {
  // The extended protocol takes one statement only, so none can end the transaction and go on.
  const config = { text: `EXPLAIN (${options}, FORMAT JSON) ${sql}`, queryMode: 'extended', types: TEXT_CELLS };
  const text: string = (await client.query(config)).rows[0]['QUERY PLAN'];
  const [{ Plan: plan, Rowcast: account, JIT: jit, ...times }]: Explained[] = JSON.parse(text);
  if (account && DAEMON_FAULTS.includes(account.Outcome)) {
    throw new RowcastError(
      `The server cannot use the bench's daemon: ${account.Reason}. For a server on another machine or in a ` +
        'container, give its target "listen" and "daemon" in --config.',
    );
  }
  return {
    planningMs: times['Planning Time'],
    executionMs: times['Execution Time'],
    // JSON.parse would round it.
    queryId: /^ *"Query Identifier": (-?\d+)/m.exec(text)?.[1],
    counts: account && { applied: account.Counts ?? 0, status: account.Reason ?? account.Outcome },
    plan,
    rescuePlan: account?.['Rescue Plan'],
    jit:
      jit &&
      Object.keys(jit.Options)
        .filter((option) => jit.Options[option])
        .join(', '),
  };
}
