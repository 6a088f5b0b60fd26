/** The bench log: JSON Lines that are only ever appended to, so one file can hold several runs. */
import { appendFileSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { dirname } from 'node:path';
import { messageOf, RowcastError } from '../../support/errors.js';
import type { LogRecord, Run } from './records.js';
import { addRecord, emptyRun, LOG_FORMAT, LOG_VERSION } from './records.js';

const RECORD_START = '{"type":';

export function jsonOrNothing<T>(text: string): T | undefined {
  try {
    return JSON.parse(text) ?? undefined;
  } catch {
    return undefined;
  }
}

export function isBenchLog(text: string): boolean {
  const first = jsonOrNothing<LogRecord>(text.trimStart().split('\n', 1)[0]);
  return first?.type === 'run' && first.format === LOG_FORMAT;
}

/** A line cut short by a crash or a full disk is passed over: its execution is run again on resuming. */
export function parseLog(path: string, text: string): Run[] {
  if (text.trim() !== '' && !isBenchLog(text)) {
    throw new RowcastError(`${path} is not a bench log, and was left as it is. Name another file.`);
  }
  const runs = new Map<string, Run>();
  for (const [index, line] of text.split('\n').entries()) {
    const record = jsonOrNothing<LogRecord>(line.trim());
    if (!record && RECORD_START.startsWith(line.trim().slice(0, RECORD_START.length))) continue;
    if (record?.type === 'run') {
      if (record.version > LOG_VERSION) {
        throw new RowcastError(
          `${path} has log version ${record.version}, and this Rowcast reads up to ${LOG_VERSION}. Upgrade Rowcast.`,
        );
      }
      runs.set(record.run, emptyRun(record));
      continue;
    }
    const run = record && runs.get(record.run);
    if (!run) throw new RowcastError(`${path}, line ${index + 1}, is no record of a run. Remove that line.`);
    addRecord(run, record);
  }
  return [...runs.values()];
}

export interface Log {
  readonly runs: readonly Run[];
  append(records: readonly LogRecord[]): void;
}

/** Read as plain UTF-8, since that is what will be appended. */
function readLog(path: string): string {
  try {
    return existsSync(path) ? readFileSync(path, 'utf8') : '';
  } catch (error) {
    throw new RowcastError(`Cannot read the log ${path}: ${messageOf(error)}. Name another file with --log.`);
  }
}

export function openLog(path: string): Log {
  const text = readLog(path);
  let separator = text === '' || text.endsWith('\n') ? '' : '\n';
  return {
    runs: parseLog(path, text),
    append(records) {
      const lines = records.map((record) => `${JSON.stringify(record)}\n`).join('');
      try {
        mkdirSync(dirname(path), { recursive: true });
        // Statements and plans hold the user's constants.
        appendFileSync(path, separator + lines, { mode: 0o600 });
      } catch (error) {
        throw new RowcastError(`Cannot write ${path}: ${messageOf(error)}. Fix that, and the same command resumes.`);
      }
      separator = '';
    },
  };
}
