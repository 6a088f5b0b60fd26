/** The guard's Prometheus series. No label names a statement, so their number is bounded. */
import type { GuardStatus } from '../../guard/status.js';
import { CHOICES } from '../../guard/status.js';

type Sample = readonly [labels: Record<string, string>, value: number];

const STATES = ['learning', 'settled', 'pinned'] as const;

export function guardSeries(guard: GuardStatus): [name: string, help: string, labels: string[], () => Sample[]][] {
  const statements = (): Sample[] => {
    const counts = new Map<string, number>();
    for (const { state, choice } of guard.statements())
      counts.set(state + choice, (counts.get(state + choice) ?? 0) + 1);
    return STATES.flatMap((state) =>
      CHOICES.map((choice): Sample => [{ state, choice }, counts.get(state + choice) ?? 0]),
    );
  };
  return [
    [
      'rowcast_saved_seconds_total',
      "Time saved by plans other than PostgreSQL's, from measured runs of both. Less the lost and trial seconds, it is the net gain.",
      [],
      () => [[{}, guard.totals().savedMs / 1000]],
    ],
    [
      'rowcast_lost_seconds_total',
      "Time lost when such a plan ran slower than PostgreSQL's.",
      [],
      () => [[{}, guard.totals().lostMs / 1000]],
    ],
    ['rowcast_trial_seconds_total', 'Time spent on trials.', [], () => [[{}, guard.totals().trialMs / 1000]]],
    [
      'rowcast_trials_total',
      'Trials of another plan.',
      ['result'],
      () => Object.entries(guard.totals().trials).map(([result, count]) => [{ result }, count]),
    ],
    [
      'rowcast_reversions_total',
      "Plans that were chosen, and later given up for PostgreSQL's.",
      [],
      () => [[{}, guard.totals().reversions]],
    ],
    ['rowcast_statements', 'Watched statements.', ['state', 'choice'], statements],
  ];
}
