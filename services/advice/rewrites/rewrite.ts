/** Other ways to write a statement, and the check that one gives the same rows. */
import { RowcastError } from '../../support/errors.js';
import type { Candidate } from '../fixes/candidate.js';
import { settingsOf } from '../plans/explain.js';
import type { Catalog } from '../server/catalog.js';
import { OWN_MARK } from '../server/give-way.js';
import type { Trial } from '../server/sandbox.js';
import { blocksOf } from '../sql/blocks.js';
import { leadingHint, parseOne, writeStatement } from '../sql/tree.js';
import { readingForm } from '../statements/reading-form.js';
import type { Call } from '../statements/statement.js';
import { boundSql } from '../statements/statement.js';
import { partitionKeyFirst, switchMaterialization, writeByCtid } from './joins.js';
import { dropNeedlessLimit, sortAfterFiltering } from './limits.js';
import { orAsBound, splitOr, splitOrderedOr } from './or.js';
import { distinctOnAsLateral, groupedExtremeAsLateral, rowNumberAsLateral } from './per-key.js';
import type { Rule } from './rule.js';
import { inAsArray, notInAsNotExists, subqueryAsGroups, subqueryAsLateral } from './subqueries.js';
import { truncatedTimeAsRange } from './times.js';

const RULES: readonly Rule[] = [
  orAsBound,
  splitOrderedOr,
  splitOr,
  notInAsNotExists,
  subqueryAsGroups,
  subqueryAsLateral,
  distinctOnAsLateral,
  rowNumberAsLateral,
  groupedExtremeAsLateral,
  dropNeedlessLimit,
  truncatedTimeAsRange,
  partitionKeyFirst,
  writeByCtid,
  sortAfterFiltering,
  switchMaterialization,
  inAsArray,
];

const MOST_PLACES = 3;

/** Undefined where the rule does not fit, or the result cannot be written. */
function rewritten(call: Call, rule: Rule, place: number, catalog: Catalog): Call | undefined {
  try {
    const tree = parseOne(call.sql);
    const edit = blocksOf(tree, catalog).flatMap((block, _, all) => rule.edits(block, tree, all))[place];
    if (!edit) return undefined;
    edit();
    const sql = leadingHint(call.sql) + writeStatement(tree);
    return { ...call, sql, form: readingForm(sql, catalog) };
  } catch (error) {
    if (error instanceof RowcastError) return undefined;
    throw error;
  }
}

/** These remove what they match, so they can be applied until nothing is left. Mending one of two may gain little. */
const REPEATABLE = [notInAsNotExists, subqueryAsGroups, subqueryAsLateral, dropNeedlessLimit];

function rewrittenEverywhere(call: Call, rule: Rule, catalog: Catalog, times = 2 * MOST_PLACES): Call | undefined {
  const once = times > 0 ? rewritten(call, rule, 0, catalog) : undefined;
  return once && (rewrittenEverywhere(once, rule, catalog, times - 1) ?? once);
}

export interface Rewrite extends Candidate {
  readonly cause?: string;
}

export function rewritesOf(call: Call, catalog: Catalog): Rewrite[] {
  const seen = new Set<string>();
  return RULES.flatMap((rule) => {
    const ways = Array.from({ length: MOST_PLACES }, (_, place) => (one: Call) => rewritten(one, rule, place, catalog));
    if (REPEATABLE.includes(rule)) ways.push((one) => rewrittenEverywhere(one, rule, catalog));
    return ways.flatMap((vary): Rewrite[] => {
      const sql = vary(call)?.sql;
      if (sql === undefined || seen.has(sql)) return [];
      seen.add(sql);
      return [
        {
          kind: 'rewrite',
          title: rule.title,
          cause: rule.cause,
          changes: [],
          vary,
          notes: rule.note ? [rule.note] : [],
        },
      ];
    });
  });
}

/** The output's names and types, and a digest of its rows in any order. No row leaves the server. */
function digestOf(trial: Trial, call: Call): Promise<string> {
  // The line break ends a comment with which the statement may end.
  const from = `FROM (${boundSql(call)}\n) result`;
  return trial.undoing(async () => {
    for (const sql of settingsOf(call)) await trial.change(sql);
    const { fields } = await trial.read(`SELECT ${OWN_MARK} * ${from} LIMIT 0`);
    const hash = 'pg_catalog.hashtextextended(ROW(result.*)::text COLLATE "C", 0)';
    const { rows } = await trial.read(`SELECT ${OWN_MARK} pg_catalog.count(*), pg_catalog.sum(${hash}) ${from}`);
    return JSON.stringify([fields.map(({ name, dataTypeID }) => [name, dataTypeID]), rows]);
  });
}

/** Both run in the trial's one snapshot. */
export async function haveEqualRows(trial: Trial, original: Call, rewrite: Call): Promise<boolean> {
  return (await digestOf(trial, rewrite)) === (await digestOf(trial, original));
}
