/** Answers POST /v1/sync: takes in a store's runs and events, and gives it the verdicts that it lacks. */
import { baselineOf } from './baseline.js';
import type { Environment } from './context.js';
import type { DatabaseGuard } from './database.js';
import { describeVerdict } from './describe.js';
import { addFigures } from './figures.js';
import { addIncident, incidentStatusOf, incidentsOf } from './incidents.js';
import type { Subject, SyncEvent, SyncReply, SyncRequest, Verdict } from './protocol.js';
import { clipped, LIMITS, MAX_CAUSE_LENGTH } from './protocol.js';
import { recordRescue, recordRuns } from './record.js';
import { redact } from './redact.js';
import { isHeld } from './schedule.js';
import type { Situation, Statement } from './state.js';
import { pushBounded } from './state.js';
import { revert } from './winner.js';

/** A primary and its standbys. */
const MAX_STORES = 32;
const KEPT_SEQUENCES = 64;
const NO_VERDICT = { switches: 0, plan: 0, postgresMs: 0, chosenMs: 0, choice: 'postgres', reason: '' };

function recordEvent(guard: DatabaseGuard, event: SyncEvent): void {
  const { incidents } = guard.record;
  const context = 'queryid' in event ? guard.enter(event) : guard.find(event);
  if (!context) return;
  const { statement, situation, totals, notify, publish } = context;
  switch (event.type) {
    case 'statement':
      statement.text = redact(event.text) || '?';
      situation.outline = clipped(event.postgresPlan) || situation.outline;
      for (const incident of incidentsOf(incidents, statement)) incident.query ||= statement.text;
      // A store describes a statement that is new to it, so it may have had to evict the verdict.
      if (situation.winner) publish();
      break;
    case 'rescue':
    case 'flip': {
      const [postgresPlan, chosenPlan] = [clipped(event.postgresPlan), clipped(event.chosenPlan)];
      const kept = { ...event, postgresPlan, chosenPlan, cause: clipped(event.cause, MAX_CAUSE_LENGTH) };
      recordRescue(context, kept);
      const incident = addIncident(incidents, statement, kept);
      if (!incident) break;
      totals.incidents[incident.kind]++;
      notify({ type: 'incident', incident: incidentStatusOf(incident) });
      break;
    }
    case 'suffered': {
      const incident = incidentsOf(incidents, statement).at(-1);
      if (incident) incident.suffered_calls += event.calls;
      break;
    }
    case 'dropped':
      revert(context, event.why);
  }
}

function verdictOf(statement: Statement, situation: Situation): Verdict {
  const { userid, shape = '', banned } = statement;
  const { id, winner, schedule, callerMs } = situation;
  const { choice, reason } = describeVerdict({ ...statement, pin: undefined }, situation);
  const postgresMs = baselineOf(situation)?.ms ?? 0;
  return {
    ...{ userid, shape, situation: id },
    ...{ switches: winner?.switches ?? 0, plan: winner?.plan ?? 0, skeleton: winner?.skeleton },
    ...{ postgresMs, chosenMs: winner?.ms ?? postgresMs, choice, reason: reason.slice(0, LIMITS.reasonLength) },
    searchAfterMs: Math.ceil(Math.max(0, schedule.dueMs - callerMs)),
    searchOverMs: isHeld(situation) ? undefined : schedule.alarmMs,
    banned: banned || undefined,
    proven: !!winner?.comparisons.length || undefined,
  };
}

/** In the order of their versions, so that a reply that is cut short can be continued. */
function changesAfter(guard: DatabaseGuard, since: number): { version: number; verdict: () => Verdict }[] {
  if (since >= guard.version) return [];
  const changed = guard
    .all()
    .flatMap((statement) =>
      statement.situations
        .filter(({ version }) => version > since)
        .map((situation) => ({ version: situation.version, verdict: () => verdictOf(statement, situation) })),
    );
  const resets = guard.resets
    .filter(({ version }) => version > since)
    .map(({ version, ...subject }) => {
      return { version, verdict: (): Verdict => ({ ...subject, ...NO_VERDICT, searchAfterMs: 0, reset: true }) };
    });
  return [...changed, ...resets].sort((a, b) => a.version - b.version);
}

function undescribed(guard: DatabaseGuard, { runs = [] }: SyncRequest): Subject[] {
  const lacking = runs.filter((subject) => {
    const context = guard.find(subject);
    return context && !(context.statement.text && context.situation.outline);
  });
  return lacking.slice(0, LIMITS.describe).map(({ userid, shape, situation }) => ({ userid, shape, situation }));
}

export function sync(guard: DatabaseGuard, request: SyncRequest, epoch: number, { now }: Environment): SyncReply {
  const { store: id, sequence, runs = [], events = [], unwatchedMs } = request;
  const { record } = guard;
  const store = record.stores.find((one) => one.id === id);
  if (!store?.sequences.includes(sequence)) {
    // An incident's log line quotes the text, and runs are priced by the verdict that a rescue has just made.
    for (const event of events) if (event.type === 'statement') recordEvent(guard, event);
    for (const event of events) if (event.type !== 'statement') recordEvent(guard, event);
    for (const run of runs) recordRuns(guard.enter(run), run);
    if (unwatchedMs) addFigures(record.history, { unwatchedMs }, now());
    record.stores = record.stores.filter((one) => one !== store);
    const sequences = [...(store?.sequences ?? []), sequence].slice(-KEPT_SEQUENCES);
    pushBounded(record.stores, { id, sequences }, MAX_STORES);
  }

  const seen = store && request.epoch === epoch && request.since <= guard.version ? request.since : 0;
  // Its verdicts came from a state that is lost, so nothing would ever audit them.
  const isOrphan = !store && request.epoch !== epoch;
  // A new store has no verdicts yet, and would only lose its first samples.
  const forget = (request.epoch !== 0 && (isOrphan || seen < guard.forgetVersion)) || undefined;
  const changes = changesAfter(guard, forget ? 0 : seen);
  const sent = changes.slice(0, LIMITS.verdicts);
  const more = changes.length > sent.length || undefined;
  const version = more ? sent[sent.length - 1].version : guard.version;
  const verdicts = sent.map(({ verdict }) => verdict());
  const forgetting = forget && { forget, forgetVersion: guard.forgetVersion };
  return { epoch, version, more, ...forgetting, verdicts, describe: undescribed(guard, request), pins: guard.pins() };
}
