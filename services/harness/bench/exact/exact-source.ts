/**
 * Answers the planner with true row counts. Counting is slow, so it is done apart: the source first only notes
 * what it is asked, then `countAll` counts, and from then on an answer is a look-up.
 */
import type { Estimates, Query, TableSet } from '../../../query/query.js';
import { subplansOf } from '../../../query/subplans.js';
import { queryToSql } from '../../../query/to-sql.js';
import { RowcastError } from '../../../support/errors.js';
import type { Coverage } from '../records.js';
import type { CountOptions, Subplan } from './count-subplans.js';
import { countSubplans } from './count-subplans.js';

/** Undefined where a clause has no text. Unlike the request, the text is the same after an ANALYZE. */
function textOf(query: Query, set: TableSet): string | undefined {
  try {
    return queryToSql(query, set);
  } catch (error) {
    if (error instanceof RowcastError) return undefined;
    throw error;
  }
}

export class ExactSource {
  /** By the statement that would count the sub-plan. */
  counts: ReadonlyMap<string, number> = new Map();
  private readonly asked = new Map<string, Subplan>();
  private readonly answers = new Map<string, Estimates>();
  private withoutText = 0;
  private askedBeforeCounting = 0;

  /** Sub-plans first asked for after the counting, as happens when a constant comes from now(). */
  get late(): number {
    return this.asked.size - this.askedBeforeCounting;
  }

  estimate(query: Query): Estimates {
    const request = JSON.stringify(query);
    const answer = this.answers.get(request) ?? this.lookUp(query);
    this.answers.set(request, answer);
    return answer;
  }

  private lookUp(query: Query): Estimates {
    const subplans = subplansOf(query).sets.flatMap((set) => {
      const text = textOf(query, set);
      if (text === undefined) this.withoutText++;
      else if (!this.asked.has(text)) this.asked.set(text, { query, set, text });
      const rows = text === undefined ? undefined : this.counts.get(text);
      return rows === undefined ? [] : [{ tables: set, rows: Math.max(1, rows) }];
    });
    return { subplans };
  }

  /** Counts every sub-plan that was asked for so far. */
  async countAll(options: CountOptions): Promise<Coverage> {
    const { rows, cached, isOverBudget } = await countSubplans([...this.asked.values()], options);
    this.counts = rows;
    this.answers.clear();
    this.askedBeforeCounting = this.asked.size;
    const subplans = this.asked.size + this.withoutText;
    const cause = isOverBudget ? 'were not counted within --count-budget' : 'could not be counted';
    const rest = subplans > rows.size ? `; ${subplans - rows.size} ${cause}, and keep PostgreSQL's estimates` : '';
    options.progress(`Exact counts: ${rows.size} sub-plans, ${cached} of them from the cache${rest}.`);
    return { subplans, counted: rows.size, isOverBudget };
  }
}
