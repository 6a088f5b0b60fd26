/** The statements in a log's entries, with their bound parameters filled in. */
import { isExplained, readExplained } from './auto-explain.js';
import type { LogEntry } from './log-formats.js';
import { recordedQueries, withoutPrepare } from './recorded.js';
import type { Problem, Statement } from './statement.js';

/** The parse and bind steps, and later fetches from a portal, repeat a statement that is logged when it executes. */
const EXECUTION = /^(?:duration: [\d.]+ ms {2})?(?:statement|execute (?!fetch from ).*?): /;

/** Each execution counts once, also where both the statement and its plan were logged. */
export function loggedStatements(entries: readonly LogEntry[], problems: Problem[]): Statement[] {
  // For each text, how many of auto_explain's messages are already accounted for.
  const accounted = new Map<string, number>();
  const account = (text: string, plans: number): void => void accounted.set(text, (accounted.get(text) ?? 0) + plans);

  const logged = entries.flatMap(({ line, message, detail = '' }) => {
    const lead = EXECUTION.exec(message);
    if (!lead) return [];
    const text = message.slice(lead[0].length);
    const queries = recordedQueries(text, line, /^parameters: /i.test(detail) ? detail : '');
    account(text.trim(), queries.length);
    return queries;
  });

  const explained = entries.flatMap(({ line, message }) => {
    if (!isExplained(message)) return [];
    const found = readExplained(message);
    if (!found) problems.push({ line, reason: "auto_explain's message is incomplete" });
    const text = found?.text.trim() ?? '';
    // A text of several statements is logged whole with the plan of each.
    const queries = accounted.get(text) ? [] : recordedQueries(withoutPrepare(text), line, found?.values);
    if (queries.length > 0 || accounted.get(text)) account(text, queries.length - 1);
    return queries;
  });
  return [...logged, ...explained].sort((a, b) => a.line - b.line);
}
