/** Compares two runs of a suite by what a statement returns, not by how it was planned. */

interface Result {
  /** The statements, messages and errors since the last table. */
  readonly before: string;
  readonly rows: string;
  readonly isPlan: boolean;
}

/** Each test's output, by the test's name. */
type Outputs = Readonly<Record<string, string>>;

export interface Comparison {
  readonly results: number;
  readonly replanned: number;
  readonly differences: readonly string[];
}

const TABLE = /^(.*)\n-{3,}(?:\+-+)*\n((?:.+\n)*?)\(\d+ rows?\)\n/gm;
const PLAN_HEADER = /^ *(QUERY PLAN|\w*explain\w*) *$/;
/** The suite's own functions that take an EXPLAIN ANALYZE apart. A rescue leaves that plan half run. */
const READS_PLAN = /(hash_join_batches|jsonb_pretty\(\s*explain\w*)\([^;]*;\s*(\$\$\);\s*)?$/;
const ESTIMATE_HEADER = /^ *estimated \| actual *$/;
const RECHECK_HEADER = /\| return by index \| removed by recheck \|/;

/** The suite's aggregate `balk` gives NULL only in a parallel plan. */
const PLAN_DEPENDENT_HEADER = /^ *balk *$/;

/** Whether an error came from a worker, and BRIN's test of which scan it got. */
const PLAN_DEPENDENT_MESSAGE = /^(CONTEXT: +)?parallel worker$|^WARNING: +did not get [\w ]+ plan for/;

/** Its cells come from string_agg without ORDER BY, so their words may come in any order. */
const UNORDERED_CELLS = 'psql_crosstab';

/** Under a collation that ignores case, any spelling may stand for its group. */
const IGNORES_CASE = 'collate.icu.utf8';

const sortedLines = (text: string): string => text.split('\n').sort().join('\n');
const messagesIn = (text: string): string =>
  [...new Set(text.split('\n'))]
    .filter((line) => !PLAN_DEPENDENT_MESSAGE.test(line))
    .sort()
    .join('\n');

function resultsOf(test: string, output: string): Result[] {
  const results: Result[] = [];
  let end = 0;
  for (const match of output.matchAll(TABLE)) {
    const [whole, header, body] = match;
    let rows = body.replace(/ +/g, ' ');
    if (ESTIMATE_HEADER.test(header)) rows = rows.replace(/^.*\|/gm, '');
    if (RECHECK_HEADER.test(header)) rows = rows.replace(/\| \d+ \| \d+ \|/g, '|');
    if (PLAN_DEPENDENT_HEADER.test(header)) rows = '';
    if (test === IGNORES_CASE) rows = rows.toLowerCase();
    if (test === UNORDERED_CELLS) rows = rows.replace(/[ |+]+/g, '\n');
    const before = output.slice(end, match.index);
    const isPlan = PLAN_HEADER.test(header) || READS_PLAN.test(before);
    results.push({ before, rows: isPlan ? rows : sortedLines(rows), isPlan });
    end = match.index + whole.length;
  }
  return [...results, { before: output.slice(end), rows: '', isPlan: false }];
}

function linesOnlyIn(result: Result, other: Result, mark: string): string[] {
  const linesOf = ({ before, rows }: Result): string[] => `${before}${rows}`.split('\n');
  const others = new Set(linesOf(other));
  return linesOf(result)
    .filter((line) => !others.has(line))
    .slice(0, 5)
    .map((line) => mark + line);
}

/** Rows and messages may come in any order, and a message twice. Plans and printed estimates may differ. */
export function compareOutputs(native: Outputs, corrected: Outputs): Comparison {
  const differences: string[] = [];
  let [results, replanned] = [0, 0];
  for (const [test, output] of Object.entries(native)) {
    const others = resultsOf(test, corrected[test] ?? '');
    for (const [i, expected] of resultsOf(test, output).entries()) {
      const actual = others[i] ?? { before: '', rows: '', isPlan: false };
      const hasSameRows = expected.rows === actual.rows;
      results++;
      if (expected.isPlan && !hasSameRows) replanned++;
      if ((expected.isPlan || hasSameRows) && messagesIn(expected.before) === messagesIn(actual.before)) continue;
      const changes = [...linesOnlyIn(expected, actual, '-'), ...linesOnlyIn(actual, expected, '+')];
      differences.push([`${test}: ...${expected.before.slice(-300).trimEnd()}`, ...changes].join('\n'));
    }
  }
  return { results, replanned, differences };
}

const ISOLATION_TABLE = /^(-+(?:\+-+)*\n)((?:.*\n)*?)(?=\(\d+ rows?\)$)/gm;
/** A table's statistics count the scans of every plan that ran. Its counts of writes must stay. */
const SCAN_COUNTS = /^(seq_scan\|seq_tup_read\|.*\n.*\n) *\d+\| *\d+/gm;
const HEAP_FETCHES = /('Heap Fetches';\s+\?column\?\n-+\n) *\d*/g;
/** EXPLAIN shows the plan of a verdict, which an earlier rescue may have left. */
const PRINTED_PLAN = /^QUERY PLAN *\n-+\n(?:.*\n)*?\(\d+ rows?\)$/gm;
/** It lists the locks of all processes, and a trial may hold some. */
const LISTS_LOCKS = 'partition-drop-index-locking';

/** Steps, waits and errors must come in the same order. Only the order of a step's rows may differ. */
export function compareIsolationOutputs(native: Outputs, corrected: Outputs): Comparison {
  const permutationsOf = (output = ''): string[] =>
    output
      .replace(PRINTED_PLAN, 'QUERY PLAN')
      .replace(SCAN_COUNTS, '$1')
      .replace(HEAP_FETCHES, '$1')
      .replace(ISOLATION_TABLE, (_table, rule, rows) => `${rule}${sortedLines(rows.trimEnd())}\n`)
      .split(/^(?=starting permutation)/m);
  const differences: string[] = [];
  let results = 0;
  for (const [test, output] of Object.entries(native)) {
    if (test === LISTS_LOCKS && test in corrected) continue;
    const others = permutationsOf(corrected[test]);
    for (const [i, permutation] of permutationsOf(output).entries()) {
      results++;
      if (permutation === others[i]) continue;
      const [expected, actual] = [permutation, others[i] ?? ''].map((text) => text.split('\n'));
      const at = expected.findIndex((line, j) => line !== actual[j]);
      const from = (lines: string[], mark: string): string[] => lines.slice(at, at + 4).map((line) => mark + line);
      differences.push([`${test}: ${expected[0]}`, ...from(expected, '-'), ...from(actual, '+')].join('\n'));
    }
  }
  return { results, replanned: 0, differences };
}
