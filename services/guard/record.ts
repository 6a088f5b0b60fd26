/** Takes what the backends report into a situation's state. */
import { addSample, baselineOf, savingOf } from './baseline.js';
import type { Context } from './context.js';
import { slowPartOf } from './figures.js';
import type { IncidentEvent, Runs } from './protocol.js';
import { isAuditOverdue, searchSoon } from './schedule.js';
import { crown, revert } from './winner.js';

/** A moving average follows about this many calls. */
const AVERAGED_CALLS = 8;

function averaged(before: number | undefined, calls: number, ms: number): number | undefined {
  if (calls === 0) return before;
  return before === undefined ? ms / calls : (before * AVERAGED_CALLS + ms) / (AVERAGED_CALLS + calls);
}

export function countRuns({ situation, count }: Context, runs: Partial<Runs>): void {
  const { postgresCalls = 0, cancelledCalls = 0, chosenCalls = 0, rescuedCalls = 0, histogram = [], maxMs } = runs;
  const { postgresMs = 0, cancelledMs = 0, chosenMs = 0, rescuedMs = 0, wastedMs = 0, trialMs } = runs;
  situation.postgresCallMs = averaged(situation.postgresCallMs, postgresCalls, postgresMs);
  situation.chosenCallMs = averaged(situation.chosenCallMs, chosenCalls, chosenMs);
  const calls = postgresCalls + cancelledCalls + chosenCalls + rescuedCalls;
  const callerMs = postgresMs + cancelledMs + chosenMs + rescuedMs + wastedMs;
  const slowMs = slowPartOf(callerMs, histogram);
  count({ calls, rescuedCalls, cancelledCalls, callerMs, wastedMs, trialMs, slowMs, histogram, maxMs });

  if (chosenCalls > 0) {
    situation.unauditedCalls += chosenCalls;
    const saving = savingOf(situation, chosenMs / chosenCalls);
    count({ savedMs: chosenCalls * saving.ms, floorSavedMs: saving.isFloor ? chosenCalls * saving.ms : 0 });
  }
  const baseline = baselineOf(situation);
  if (rescuedCalls > 0 && baseline) {
    // Until PostgreSQL's plan is measured further, a rescue is charged for all that it took past the pause.
    const savedMs = rescuedCalls * baseline.ms - rescuedMs;
    situation.rescuedAgainstMs = baseline.ms;
    count({ savedMs, floorSavedMs: baseline.isFloor ? Math.abs(savedMs) : 0 });
  }
}

export function recordRuns(context: Context, runs: Runs): void {
  const { statement, situation, publish, now } = context;
  const { lostCalls = 0, maxMs = 0 } = runs;
  countRuns(context, runs);
  if (statement.pin) return;
  const isSuspect = lostCalls > 0 || isAuditOverdue(situation, now());
  const isSlow = maxMs > (situation.schedule.alarmMs ?? Number.POSITIVE_INFINITY);
  if ((isSuspect || isSlow) && searchSoon(situation)) publish();
}

/** A finished rescue is a won trial. The backends use its plan already, and a search is to confirm or better it. */
export function recordRescue(context: Context, event: IncidentEvent): void {
  const { statement, situation, publish } = context;
  const { switches, plan, skeleton, chosenMs: ms, chosenPlan: outline = '', cause, done } = event;
  if (done !== 'nothing' && switches === 0) revert(context, 'late');
  else {
    situation.outline = event.postgresPlan || situation.outline;
    if (situation.samples.length === 0) {
      // State file 1 may have seen this very plan run to its end.
      const earlier = statement.situations.find(
        ({ isReleased, outline }) => isReleased && outline === situation.outline,
      );
      situation.samples = [...(earlier?.samples ?? [])];
      if (event.pausedMs > 0) addSample(situation, { ms: event.pausedMs, isFloor: true });
    }
    // A call that began before a search's verdict may be rescued after it.
    const isProven = (situation.winner?.comparisons.length ?? 0) > 0;
    if (done !== 'nothing' && !isProven && !(switches & statement.banned)) {
      crown(context, { switches, plan, skeleton, outline, ms, cause, comparisons: [], shares: {} });
    }
  }
  if (searchSoon(situation) || done !== 'nothing') publish();
}
