/** The status page's list of statements: a row for each, which opens to its reason and its plans. */
import type { StatementStatus } from '../../guard/status.js';
import type { Content, Markup } from './html.js';
import { html, scrolling } from './html.js';
import { CHOICE_TEXTS, describeSpeed, formatDuration, formatPostgresTime } from './overview.js';

export const NO_TEXT = '(its text is not known yet)';

/** Words that only a screen reader needs, since sighted readers have the column's heading. */
const unseen = (text: string, kind = ''): Markup => html`<span class="unseen ${kind}">${text}</span>`;

function times(statement: StatementStatus): Markup {
  const { choice, postgres_ms, postgres_floor_ms, chosen_ms } = statement;
  const [theirs, theirText] = [postgres_ms ?? postgres_floor_ms, formatPostgresTime(statement)];
  const longest = Math.max(theirs ?? 0, chosen_ms ?? 0);
  const bar = (name: string, kind: string, ms: number | null, text = formatDuration(ms)): Markup => {
    const width = ms && longest ? ((100 * ms) / longest).toFixed(1) : 0;
    return html`<span class="bar ${kind}" style="width: ${width}%"></span><span>${unseen(name)}${text}</span>`;
  };
  if (choice === 'postgres') return html`<span class="times"><span></span><span>${theirText}</span></span>`;
  return html`<span class="times">${bar("PostgreSQL's plan: ", '', theirs, theirText)}${bar(' chosen plan: ', 'chosen', chosen_ms)}</span>`;
}

/** Marks the steps that the other plan does not have. */
export function outline(caption: string, plan: string, other: string | null): Markup {
  const unmatched = (other ?? plan).split('\n').map((line) => line.trim());
  const lines = plan
    .trimEnd()
    .split('\n')
    .map((line) => {
      const step = line.trim();
      const at = unmatched.indexOf(step);
      if (at >= 0) unmatched.splice(at, 1);
      return at >= 0 ? html`${line}\n` : html`${line.slice(0, line.indexOf(step))}<mark>${step}</mark>\n`;
    });
  return html`<figure><figcaption>${caption}</figcaption>${scrolling(caption, html`<pre>${plan ? lines : 'Not recorded yet.'}</pre>`)}</figure>`;
}

function plans(statement: StatementStatus): Markup {
  const { choice, chosen_ms, postgres_plan, chosen_plan } = statement;
  const timed = (time: string): string => (time === '-' ? '' : `: ${time}`);
  const theirs = outline(`PostgreSQL's plan${timed(formatPostgresTime(statement))}`, postgres_plan, chosen_plan);
  const caption = `With ${CHOICE_TEXTS[choice]}${timed(formatDuration(chosen_ms))}`;
  return html`<div class="beside">${theirs}${choice !== 'postgres' && outline(caption, chosen_plan ?? '', postgres_plan)}</div>`;
}

function statementRow(statement: StatementStatus, preview: string, isOpen: boolean): Markup {
  const { database, userid, queryid, query, calls, state, choice, saved_ms, trial_ms, total_ms, reason } = statement;
  const { cause, slow_ms, p95_ms, saved_is_floor } = statement;
  const speed = describeSpeed(statement);
  return html`<details${isOpen && html` open`}><summary class="row">
<code>${preview || NO_TEXT}</code>
<span class="choice"><span class="tag ${choice !== 'postgres' && 'changed'}">${choice}</span>${state !== 'settled' && html` <span class="note">${state}</span>`}</span>
${times(statement)}
<span class="${speed?.endsWith('slower') ? 'bad' : 'good'}">${speed}</span>
<span>${calls.toLocaleString('en')}${unseen(' calls', 'unit')}</span>
<span>${p95_ms !== null && [formatDuration(p95_ms), unseen(' p95', 'unit')]}</span>
<span>${slow_ms > 0 && [formatDuration(slow_ms), unseen(' slow', 'unit')]}</span>
<span class="${saved_ms < 0 && 'bad'}">${saved_ms !== 0 && [saved_is_floor && '≥ ', formatDuration(saved_ms), unseen(' saved', 'unit')]}</span>
</summary><div class="inside">
<p>${cause !== null && `${cause} `}${reason}</p><pre>${query || NO_TEXT}</pre>${plans(statement)}
<p class="note">Query id ${queryid} in database ${database}, role OID ${userid}. ${formatDuration(total_ms)} in all, ${formatDuration(trial_ms)} of it in trials.</p>
</div></details>\n`;
}

export function statementList(statements: readonly StatementStatus[], previewOf: (text: string) => string): Content {
  const heads = ['statement', 'plan in use', 'PostgreSQL / chosen', 'speed', 'calls', 'p95', 'slow time', 'saved'];
  return [
    html`<div class="row head" aria-hidden="true">${heads.map((head) => html`<span>${head}</span>`)}</div>`,
    statements.map((statement, i) =>
      statementRow(statement, previewOf(statement.query), i === 0 && statement.choice !== 'postgres'),
    ),
  ];
}
