import { page } from '../../daemon/page/frame.js';
import type { Content } from '../../daemon/page/html.js';
import { facts, html, table } from '../../daemon/page/html.js';
import { describeHardware } from '../bench/environment.js';
import { formatTime } from '../bench/print.js';
import type { Run } from '../bench/records.js';
import { groupBy } from '../bench/records.js';
import {
  STREAM_LEGEND,
  streamFaults,
  streamHeading,
  streamNotes,
  streamTable,
  streamTitle,
  throughputTable,
} from '../bench/stream/print.js';
import type { StreamSummary, StreamTotals } from '../bench/stream/summary.js';
import { summarizeStream } from '../bench/stream/summary.js';
import { barChart } from './charts.js';

function totals(summary: StreamSummary, one: StreamTotals): Content {
  const name = streamTitle(summary, one);
  const notes = html`<pre>${streamNotes(summary, one).join('\n')}</pre>`;
  if (one.calls === 0) return notes;
  const bars = one.arms.map(({ arm, totalMs }) => ({ arm, value: totalMs / 1000, text: formatTime(totalMs) }));
  return [
    barChart(name, `seconds for ${one.calls} calls`, bars),
    table(streamHeading(summary, one), streamTable(one)),
    summary.clients > 1 && table(`${name}: throughput`, throughputTable(one)),
    notes,
  ];
}

function method({ header, passes }: Run): Content {
  const general = facts([
    ['run', `${header.run}, by Rowcast ${header.rowcast}`],
    ['timing', "each statement once, in order, in one arm after another, by the client's clock"],
    ['timeout', formatTime(header.timeoutMs)],
  ]);
  const targets = groupBy(passes, ({ target }) => target).map(([{ target, server, hardware }]) => {
    const settings = Object.entries(server.settings).map(([name, value]) => `${name} = ${value}`);
    return html`<h3>Target ${target}</h3>${facts([
      ['server', `PostgreSQL ${server.version}, database ${server.database}`],
      ['hardware', hardware.server ? describeHardware(hardware.server) : 'not readable by this role'],
      ['settings', settings.join(', ')],
    ])}`;
  });
  return [general, targets];
}

export function streamReport(run: Run): string {
  const summary = summarizeStream(run);
  const lead = html`A stream under ${run.header.arms.join(', ')}.
Started ${run.header.startedAt.slice(0, 16).replace('T', ' ')} UTC.
${!run.finished && html`<span class="bad">This run is unfinished: the same command resumes it.</span>`}`;
  const content = [
    streamFaults(summary).map((fault) => html`<p class="bad">${fault}</p>`),
    summary.streams.map((one) => totals(summary, one)),
    html`<p class="note">${STREAM_LEGEND}</p>`,
  ];
  return page('Rowcast bench', lead, [
    { title: 'Every call', content },
    { title: 'Method', content: method(run) },
  ]);
}
