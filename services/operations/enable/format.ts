/** What `enable` and `disable` print. */
import { formatFindings } from '../doctor/finding.js';
import type { EnableResult } from './enable.js';

export function formatPlan(database: string, changes: readonly string[], isDryRun: boolean): string {
  if (changes.length === 0) return `Database "${database}" needs no change.`;
  const title = `For database "${database}", this ${isDryRun ? 'would' : 'will'}:`;
  return [title, ...changes.map((change, i) => `${String(i + 1).padStart(4)}. ${change}.`)].join('\n');
}

const MODEL_NOTES = {
  ready: '',
  outdated: 'The model no longer fits the tables, so the daemon trains it again.\n',
  training: 'The first model is still being trained, and is used as soon as it is ready.\n',
  no_tables: 'There is no table that Rowcast can learn from. A model is trained once there is one.\n',
};

export function formatEnabled({ database, model = 'ready', log, findings = [], sharedDaemon }: EnableResult): string {
  const sharing = sharedDaemon ? `This server shares the daemon in ${sharedDaemon}, and its verdicts.\n` : '';
  return (
    `\n${formatFindings(findings)}\n\n${MODEL_NOTES[model]}${sharing}` +
    `Rowcast is on for new sessions of "${database}". Open sessions get it when they reconnect.\n` +
    `"rowcast status" and "rowcast page" show what it does, and "rowcast disable" turns it off.\nThe daemon's log: ${log}`
  );
}
