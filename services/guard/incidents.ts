/** A database's plan flips and rescues. A statement's repeats are one incident, so that no statement floods the list. */
import { choiceOf } from './candidates.js';
import type { IncidentEvent } from './protocol.js';
import type { Statement } from './state.js';
import type { IncidentStatus } from './status.js';

/** Of each kind, so that the rescues of many statements do not push out a flip. */
export const MAX_INCIDENTS = 100;
/** An event this soon after the statement's last one of the same kind is a repeat. */
const REPEAT_MS = { flip: 10 * 60_000, rescue: 24 * 3_600_000 };
const LATEST_DATE = 8.64e15;

export type Incident = { -readonly [Field in keyof IncidentStatus]: IncidentStatus[Field] } & { shape: string };

/** The list has the latest last. */
export function incidentsOf(incidents: readonly Incident[], { userid, shape }: Statement): Incident[] {
  return incidents.filter((incident) => incident.userid === userid && incident.shape === shape);
}

/** Returns the incident if it is a new one. */
export function addIncident(incidents: Incident[], statement: Statement, event: IncidentEvent): Incident | undefined {
  const { type: kind, done: action, userid, shape, queryid } = event;
  const last = incidentsOf(incidents, statement).findLast((incident) => incident.kind === kind);
  const earlier = last && event.at - Date.parse(last.last_at) < REPEAT_MS[kind] ? last : undefined;
  const at = new Date(Math.min(event.at, LATEST_DATE)).toISOString();
  const isDone = action !== 'nothing';
  const latest: Incident = {
    ...{ database: statement.database.name, dbid: statement.database.oid, userid, shape, queryid },
    ...{ query: statement.text, kind, first_at: at, last_at: at, occurrences: 0, suffered_calls: 0 },
    cause: event.cause,
    action,
    choice: choiceOf(isDone ? event.switches : 0, 0),
    usual_ms: event.usualMs ?? earlier?.usual_ms ?? null,
    paused_ms: event.pausedMs,
    chosen_ms: isDone ? event.chosenMs : null,
    postgres_plan: event.postgresPlan ?? '',
    chosen_plan: event.chosenPlan || null,
  };
  // Of many callers that are paused at once, one switches and the others may report that they did not.
  const shown = earlier && !isDone && earlier.action !== 'nothing' ? earlier : latest;
  if (earlier) incidents.splice(incidents.indexOf(earlier), 1);
  const incident = {
    ...shown,
    first_at: earlier?.first_at ?? at,
    last_at: at,
    occurrences: (earlier?.occurrences ?? 0) + 1,
    suffered_calls: (earlier?.suffered_calls ?? 0) + event.sufferedCalls,
  };
  incidents.push(incident);
  const ofKind = incidents.filter((one) => one.kind === kind);
  if (ofKind.length > MAX_INCIDENTS) incidents.splice(incidents.indexOf(ofKind[0]), 1);
  return earlier ? undefined : incident;
}

export function incidentStatusOf({ shape: _, ...status }: Incident): IncidentStatus {
  return status;
}
