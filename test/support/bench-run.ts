import type { Run } from '../../services/harness/bench/records.js';

const MACHINE = { cpu: 'Test CPU', cpus: 2, memoryBytes: 2 ** 33 };

function planOf(method: string, estimate: number) {
  const ran = (rows: number) => ({ 'Actual Rows': rows, 'Actual Loops': 1 });
  const scan = (name: string) => ({ 'Node Type': 'Seq Scan', 'Relation Name': name, 'Plan Rows': 50, ...ran(100) });
  return {
    'Node Type': method,
    'Join Type': 'Inner',
    'Plan Rows': estimate,
    ...ran(1000),
    Plans: [scan('a'), scan('<b>')],
  };
}

/**
 * A made-up run. Each statement gives, for each arm, the execution times of its rounds (null for a timeout), and
 * optionally its join method, its estimate of the join's 1,000 rows, and its result.
 */
export function madeUpRun(statements): Run {
  const header = {
    ...{ type: 'run', format: 'rowcast-bench', version: 1, run: 'r1', identity: '', rowcast: '0.0.0' },
    ...{ startedAt: '2025-01-01T00:00:00Z', seed: 1, repeats: 3, timeoutMs: 5000, tolerancePercent: 10 },
    arms: Object.keys(statements[0].arms),
  };
  const executions = statements.flatMap(({ arms, ...statement }, index) =>
    header.arms.flatMap((arm) => {
      const { times, method = 'Hash Join', estimate = 10, hash = 'same', applied = 3 } = arms[arm];
      const shared = {
        ...{ type: 'execution', run: 'r1', target: 'default', workload: 'w.sql', query: index + 1, line: index + 1 },
        ...{ sql: `SELECT ${index}`, queryId: `${index + 100}`, ...statement, arm, plan: planOf(method, estimate) },
        counts: arm === 'postgres' ? undefined : { applied, status: 'as told' },
        server: { version: '15.0', database: 'test', settings: { jit: 'off' } },
        hardware: { server: MACHINE, client: MACHINE },
      };
      const timed = times.map((executionMs, round) => ({
        ...shared,
        round: round + 1,
        ...(executionMs === null ? { outcome: 'timeout' } : { outcome: 'ok', planningMs: 1, executionMs }),
      }));
      return [{ ...shared, round: 0, outcome: 'ok', result: { rows: 1, hash } }, ...timed];
    }),
  );
  return { header, executions, finished: true } as Run;
}

export function logText({ header, executions }: Run): string {
  return [header, ...executions, { type: 'end', run: header.run }].map((line) => `${JSON.stringify(line)}\n`).join('');
}
