/** Compares two runs of the regression suite by what a statement returns, not by how it was planned. */

interface Result {
  /** The statements, messages and errors since the last table. */
  readonly before: string;
  readonly rows: string;
  readonly isPlan: boolean;
}

export interface Comparison {
  readonly results: number;
  readonly replanned: number;
  readonly differences: readonly string[];
}

const TABLE = /^(.*)\n-{3,}(?:\+-+)*\n((?:.*\n)*?)\(\d+ rows?\)\n/gm;

function resultsOf(output: string): Result[] {
  const results: Result[] = [];
  let end = 0;
  for (const match of output.matchAll(TABLE)) {
    const [whole, header, body] = match;
    const rows = body.split('\n').map((row) => row.replace(/ +/g, ' ').trim());
    const isPlan = /^ *(QUERY PLAN|\w*explain\w*) *$/.test(header);
    results.push({ before: output.slice(end, match.index), rows: (isPlan ? rows : rows.sort()).join('\n'), isPlan });
    end = match.index + whole.length;
  }
  return [...results, { before: output.slice(end), rows: '', isPlan: false }];
}

const sortedLines = (text: string): string => text.split('\n').sort().join('\n');

export function compareOutputs(native: Map<string, string>, corrected: Map<string, string>): Comparison {
  const differences: string[] = [];
  let [results, replanned] = [0, 0];
  for (const [test, output] of native) {
    const others = resultsOf(corrected.get(test) ?? '');
    for (const [i, expected] of resultsOf(output).entries()) {
      const actual = others[i] ?? { before: '', rows: '' };
      const [a, b] = [expected.before.split('\n'), actual.before.split('\n')];
      if (sortedLines(expected.before) !== sortedLines(actual.before))
        differences.push(
          `${test} MSG:\n-${a
            .filter((l) => !b.includes(l))
            .join('\n-')
            .slice(0, 400)}\n+${b
            .filter((l) => !a.includes(l))
            .join('\n+')
            .slice(0, 400)}`,
        );
      if (expected.isPlan) replanned += Number(expected.rows !== actual.rows);
      else if (expected.rows !== actual.rows)
        differences.push(
          `${test}: ${expected.before.slice(-300)}-${expected.rows.slice(0, 200)}\n+${actual.rows.slice(0, 200)}`,
        );
      results++;
    }
  }
  return { results, replanned, differences };
}
