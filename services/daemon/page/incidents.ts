/** The status page's list of plan flips and rescues. */
import type { IncidentStatus } from '../../guard/status.js';
import type { Content, Markup } from './html.js';
import { html } from './html.js';
import { CHOICE_TEXTS, describeIncident, formatDuration, formatTime, INCIDENT_NAMES } from './overview.js';
import { NO_TEXT, outline } from './statements.js';

function incidentRow(incident: IncidentStatus, preview: string, isOpen: boolean): Markup {
  const { database, userid, queryid, query, kind, action, choice, cause, last_at, suffered_calls } = incident;
  const { paused_ms, chosen_ms, postgres_plan, chosen_plan } = incident;
  const theirs = outline(`PostgreSQL's plan: over ${formatDuration(paused_ms)}`, postgres_plan, chosen_plan);
  const ours = outline(`With ${CHOICE_TEXTS[choice]}: ${formatDuration(chosen_ms)}`, chosen_plan ?? '', postgres_plan);
  return html`<details${isOpen && html` open`}><summary class="row incident">
<code>${preview || NO_TEXT}</code>
<span class="choice"><span class="tag ${kind === 'flip' && 'bad'}">${INCIDENT_NAMES[kind]}</span></span>
<span class="when">${formatTime(last_at)}</span>
<span>${suffered_calls.toLocaleString('en')}<span class="unseen unit"> calls suffered</span></span>
<span class="${action === 'nothing' ? 'bad' : 'good'}">${action === 'nothing' ? 'still slow' : action}</span>
</summary><div class="inside">
<p>${cause} ${describeIncident(incident)}</p><pre>${query || NO_TEXT}</pre>
<div class="beside">${theirs}${action !== 'nothing' && ours}</div>
<p class="note">Query id ${queryid} in database ${database}, role OID ${userid}.</p>
</div></details>\n`;
}

export function incidentList(incidents: readonly IncidentStatus[], previewOf: (text: string) => string): Content {
  const heads = ['statement', 'kind', 'last seen', 'calls that suffered', 'outcome'];
  return [
    html`<div class="row incident head" aria-hidden="true">${heads.map((head) => html`<span>${head}</span>`)}</div>`,
    incidents.map((one, i) => incidentRow(one, previewOf(one.query), i === 0 && one.kind === 'flip')),
  ];
}
