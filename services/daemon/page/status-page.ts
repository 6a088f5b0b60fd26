/** The daemon's page for people: what was saved, each statement's plans, and each table's freshness. */
import { SLOW_MS } from '../../guard/figures.js';
import type { IncidentStatus, StatementStatus, Summary } from '../../guard/status.js';
import type { Model } from '../../models/model.js';
import { describeChange } from '../../query/changes.js';
import { packageVersion } from '../../support/package-files.js';
import type { TableFreshness } from '../upkeep/freshness.js';
import type { MissingJoin } from '../upkeep/missing-joins.js';
import { accuracySection } from './accuracy.js';
import { page } from './frame.js';
import type { Content, Markup } from './html.js';
import { html, table } from './html.js';
import { incidentList } from './incidents.js';
import type { Order } from './overview.js';
import {
  counted,
  describeCosts,
  describeGain,
  describeUnwatched,
  flipsFirst,
  formatDuration,
  inOrder,
  ORDERS,
  overviewOf,
  parseWindow,
  stalestFirst,
} from './overview.js';
import { previewsOf } from './previews.js';
import { statementList } from './statements.js';
import { STATUS_STYLE } from './style.js';

/** The page is drawn on the thread that answers the planner, so it stays short. */
export const ROWS_PER_PAGE = 100;

const INCIDENTS_PER_PAGE = 10;
const JOINS_SHOWN = 20;
/** Two lines of a row. */
const PREVIEW_LENGTH = 110;
const WINDOWS = { '1h': 'last hour', '1d': 'last day', '7d': 'last week', '': 'all time' };
const ORDER_NAMES: Readonly<Record<Order, string>> = { slow: 'slow time', saved: 'time saved', total: 'total time' };

export interface PageContent {
  readonly statements: readonly StatementStatus[];
  readonly incidents: readonly IncidentStatus[];
  readonly summary: Summary;
  readonly tables: readonly TableFreshness[];
  readonly models: readonly Model[];
  /** The most requested first. */
  readonly missingJoins: readonly MissingJoin[];
  readonly accuracy?: Parameters<typeof accuracySection>[0];
  readonly now: number;
}

/** The address's parameters: which page of each list to show, from 1, and the window and the order. */
export interface Paging {
  readonly statements?: unknown;
  readonly incidents?: unknown;
  readonly tables?: unknown;
  readonly since?: unknown;
  readonly sort?: unknown;
}

export const windowOf = ({ since }: Paging): number | undefined => parseWindow(String(since));
const orderOf = ({ sort }: Paging): Order => ORDERS.find((order) => order === sort) ?? 'slow';

/** A link keeps the window and the order, unless it changes them. */
function addressOf(paging: Paging, change: Readonly<Record<string, string>>): string {
  const kept = { since: windowOf(paging) ? String(paging.since) : '', sort: orderOf(paging), ...change };
  return `?${new URLSearchParams(Object.entries(kept).filter(([, value]) => value !== ''))}`;
}

function choices(title: string, paging: Paging, name: string, texts: object, chosen: string, anchor = ''): Markup {
  const links = Object.entries(texts).map(([value, text]) =>
    value === chosen
      ? html` <strong>${text}</strong>`
      : html` <a href="${addressOf(paging, { [name]: value })}${anchor}">${text}</a>`,
  );
  return html`<span class="choices">${title}:${links}</span>`;
}

function pageOf<T>(items: readonly T[], list: keyof Paging, paging: Paging): { shown: T[]; links: Content } {
  const rows = list === 'incidents' ? INCIDENTS_PER_PAGE : ROWS_PER_PAGE;
  const pages = Math.ceil(items.length / rows);
  const at = Math.max(1, Math.min(pages, Math.floor(Number(paging[list])) || 1));
  const link = (to: number, text: string): Content =>
    to >= 1 && to <= pages && html` <a href="${addressOf(paging, { [list]: `${to}` })}#${list}">${text} ${list}</a>`;
  return {
    shown: items.slice((at - 1) * rows, at * rows),
    links: pages > 1 && html`<p>Page ${at} of ${pages}.${link(at - 1, 'Previous')}${link(at + 1, 'Next')}</p>`,
  };
}

const previewsAmong = (rows: readonly { query: string }[]): ((text: string) => string) =>
  previewsOf(
    rows.map(({ query }) => query),
    PREVIEW_LENGTH,
  );

const ago = (now: number, then: string): string =>
  `${formatDuration(1000 * Math.max(1, Math.round((now - Date.parse(then)) / 1000)))} ago`;

function card(name: string, figure: string, note: string, kind = ''): Markup {
  return html`<div><dt>${name}</dt><dd class="figure ${kind}">${figure}</dd><dd class="note">${note}</dd></div>`;
}

function gain({ statements, summary, tables }: PageContent, paging: Paging): Content {
  const overview = overviewOf(statements, summary);
  const { net_ms, saved_ms, changed, learning, pinned, calls } = overview;
  const atLeast = (ms: number): string => `${summary.saved_is_floor ? '≥ ' : ''}${formatDuration(ms)}`;
  const stale = tables.filter((one) => one.stale).length;
  const states = `${learning.toLocaleString('en')} still learning, ${pinned.toLocaleString('en')} pinned`;
  const cards = [
    card('Saved, after all costs', atLeast(net_ms), `over ${counted(calls, 'call')}`, net_ms > 0 ? 'good' : ''),
    card('Spent by Rowcast', formatDuration(saved_ms - net_ms), `for plans that saved ${atLeast(saved_ms)}`),
    card(
      'Statements on another plan',
      `${changed.toLocaleString('en')} of ${statements.length.toLocaleString('en')}`,
      states,
    ),
    card('Stale tables', `${stale} of ${tables.length}`, 'of those in recent plans', stale > 0 ? 'bad' : ''),
  ];
  const sentences = [describeGain(overview), describeCosts(overview), describeUnwatched(overview)].join(' ');
  return [
    html`<p>${choices('Window', paging, 'since', WINDOWS, windowOf(paging) ? String(paging.since) : '')}</p>`,
    html`<dl class="cards">${cards}</dl>`,
    calls > 0 &&
      html`<p>${sentences} <span class="note">A saving is claimed only from measured runs of both plans.</span></p>`,
    summary.advice.map(({ text }) => html`<p><strong>Advice:</strong> ${text}</p>`),
  ];
}

function incidentSection({ incidents }: PageContent, paging: Paging): Content {
  if (incidents.length === 0) return html`<p>No plan has flipped, and no call has needed a rescue.</p>`;
  const { shown, links } = pageOf(flipsFirst(incidents), 'incidents', paging);
  return [incidentList(shown, previewsAmong(incidents)), links];
}

function statementSection({ statements }: PageContent, paging: Paging): Content {
  if (statements.length === 0 && windowOf(paging)) return html`<p>No watched statement has run in this window.</p>`;
  if (statements.length === 0) {
    return html`<p>No statement is watched yet. Under <code>rowcast.mode = auto</code>, each one appears here once it has
taken a few milliseconds. <code>rowcast doctor</code> checks that the server reaches this daemon.</p>`;
  }
  const { shown, links } = pageOf(inOrder(statements, orderOf(paging)), 'statements', paging);
  return [
    html`<p>${choices('Order', paging, 'sort', ORDER_NAMES, orderOf(paging), '#statements')}</p>`,
    statementList(shown, previewsAmong(statements)),
    links,
    html`<p class="note">Slow time is that of calls over ${SLOW_MS} ms. Steps that only one of two plans has are bold. To overrule a verdict:
<code>rowcast status --pin QUERYID=postgres</code>, <code>--unpin QUERYID</code> or <code>--reset QUERYID</code>.</p>`,
  ];
}

function tableSection({ tables, now }: PageContent, paging: Paging): Content {
  const note = html`<p class="note">A table appears once the planner has asked for its counts. The more of it has changed
since training, the more Rowcast leans on PostgreSQL's estimates.</p>`;
  if (tables.length === 0) return note;
  const { shown, links } = pageOf(stalestFirst(tables), 'tables', paging);
  const rows = shown.map((one) => [
    `${one.schema}.${one.name}`,
    one.database,
    one.stale ? html`<span class="bad">stale</span>` : html`<span class="good">fresh</span>`,
    html`<div class="track" role="img" aria-label="${Math.round(100 * one.share)}%"><span class="bar ${one.stale ? 'stale' : 'chosen'}" style="width: ${(100 * one.share).toFixed(1)}%"></span></div>`,
    describeChange(one),
    ago(now, one.seenAt),
  ]);
  const head = ['table', 'database', 'state', 'rows changed', 'since training', 'last planned'];
  return [html`<div class="words">${table('Freshness', [head, ...rows])}</div>`, links, note];
}

function modelSection({ models, missingJoins, now }: PageContent): Content {
  if (models.length === 0) return html`<p>No model is loaded.</p>`;
  const rows = models.map(({ schema, kind, trainedAt, bytes }) => [
    schema.database.name,
    kind,
    ago(now, trainedAt),
    schema.tables.length.toLocaleString('en'),
    schema.joins.length.toLocaleString('en'),
    `${(bytes / 1e6).toFixed(2)} MB`,
  ]);
  const head = ['database', 'kind', 'trained', 'tables', 'joins', 'size'];
  const joins = missingJoins
    .slice(0, JOINS_SHOWN)
    .map(({ join, database, requests }) => [join, database, requests.toLocaleString('en')]);
  const missing = html`<h3>Joins that the planner asks about and the models lack</h3>
${table('Missing joins', [['join', 'database', 'requests'], ...joins])}
<p class="note"><code>rowcast train --join</code> takes them as they are written here.</p>`;
  return html`<div class="words">${table('Being served', [head, ...rows])}${joins.length > 0 && missing}</div>`;
}

export function statusPage(content: PageContent, paging: Paging = {}): string {
  const time = new Date(content.now).toISOString().slice(0, 19).replace('T', ' ');
  const sections = [
    { title: 'Time saved', content: gain(content, paging) },
    { title: 'Incidents', content: incidentSection(content, paging) },
    { title: 'Statements', content: statementSection(content, paging) },
    { title: 'Accuracy', content: accuracySection(content.accuracy) },
    { title: 'Tables', content: tableSection(content, paging) },
    { title: 'Models', content: modelSection(content) },
  ];
  return page('Rowcast status', `As of ${time} UTC. Version ${packageVersion()}.`, sections, STATUS_STYLE);
}
