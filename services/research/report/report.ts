/** Writes one self-contained HTML file from a bench log or from the JSON of `rowcast evaluate`. */
import { resolve } from 'node:path';
import { isBenchLog, jsonOrNothing, parseLog } from '../../harness/bench/log.js';
import type { Run } from '../../harness/bench/records.js';
import { benchReport } from '../../harness/report/bench-report.js';
import { writeFileAtomically } from '../../support/atomic-file.js';
import { RowcastError, UsageError } from '../../support/errors.js';
import { decodeTextFile } from '../../support/text-file.js';
import type { Evaluation } from '../accuracy/evaluation.js';
import { EVALUATION_FORMAT, EVALUATION_VERSION } from '../accuracy/evaluation.js';
import { evaluationReport } from './evaluation-report.js';

function chooseRun(input: string, runs: readonly Run[], id?: string): Run {
  const run = runs.findLast(({ header, executions, streams }) =>
    id ? header.run === id : executions.length + streams.length > 0,
  );
  if (run) return run;
  if (!id) throw new RowcastError(`${input} holds no execution yet. Run rowcast bench again to resume it.`);
  throw new UsageError(`${input} has no run ${id}. It has: ${runs.map(({ header }) => header.run).join(', ')}.`);
}

function render(input: string, text: string, run?: string): string {
  if (isBenchLog(text)) return benchReport(chooseRun(input, parseLog(input, text), run));
  const evaluation = jsonOrNothing<Evaluation>(text);
  if (evaluation?.format !== EVALUATION_FORMAT) {
    throw new RowcastError(
      `${input} is neither a bench log nor an evaluation. Give the --log file of rowcast bench, ` +
        'or the whole output of rowcast evaluate --json.',
    );
  }
  if (evaluation.version > EVALUATION_VERSION) {
    throw new RowcastError(
      `${input} has version ${evaluation.version}, and this Rowcast reads up to ${EVALUATION_VERSION}. Upgrade Rowcast.`,
    );
  }
  return evaluationReport(evaluation);
}

/** Returns the report's path, which by default is the input's with the ending .html. */
export async function writeReport(input: string, options: { out?: string; run?: string }): Promise<string> {
  const out = options.out ?? `${input === '-' ? 'rowcast-report' : input.replace(/(\.jsonl?)?(\.gz)?$/i, '')}.html`;
  if (resolve(out) === resolve(input)) throw new UsageError(`The report would replace ${input}. Name another --out.`);
  // A crash can cut a log's last line inside a character.
  const { text } = await decodeTextFile(input);
  try {
    writeFileAtomically(out, render(input, text, options.run));
  } catch (error) {
    if (!(error instanceof TypeError)) throw error;
    throw new RowcastError(`${input} lacks a field that Rowcast writes (${error.message}). Give the file unedited.`);
  }
  return out;
}
