/**
 * Precision and recall of inferred joins, on databases whose foreign keys are hidden from the inference.
 *
 *   npx tsx scripts/bench/join-inference.ts URL...
 *
 * A guess is right if the foreign keys make each of its column pairs equal, directly or through other tables.
 * A foreign key is found if the guesses do the same for it. A real join that no foreign key declares counts as wrong.
 * Materialized views are left out, since they cannot declare any.
 */
import type { KnownJoin, Schema } from '../../services/query/schema.js';
import { describeKey, keyId } from '../../services/query/schema.js';
import { DisjointSets } from '../../services/support/disjoint-sets.js';
import { formatTable } from '../../services/support/figures.js';
import { readSchema } from '../../services/trainer/database/catalog.js';
import { inSnapshot } from '../../services/trainer/database/connection.js';
import { guessJoins } from '../../services/trainer/joins/discover.js';

interface Score {
  readonly name: string;
  readonly tables: number;
  readonly declared: number;
  readonly missed: number;
  readonly guessed: number;
  readonly wrong: number;
}

function columnPairs({ left, right }: KnownJoin): string[][] {
  return left.columns.map((_, i) => [left, right].map(({ table, columns }) => keyId({ table, columns: [columns[i]] })));
}

function notImplied(joins: readonly KnownJoin[], by: readonly KnownJoin[]): KnownJoin[] {
  const equal = new DisjointSets();
  for (const [a, b] of by.flatMap(columnPairs)) equal.join(a, b);
  return joins.filter((join) => columnPairs(join).some(([a, b]) => equal.find(a) !== equal.find(b)));
}

function list(schema: Schema, fault: string, joins: readonly KnownJoin[]): void {
  for (const { left, right } of joins) {
    console.error(`${schema.database.name}: ${fault} ${describeKey(schema, left)} = ${describeKey(schema, right)}`);
  }
}

function score(url: string): Promise<Score> {
  return inSnapshot(url, async (client) => {
    const { rows } = await client.query("SELECT format('%I.%I', schemaname, matviewname) AS name FROM pg_matviews");
    const schema = await readSchema(client, { excludeTables: rows.map(({ name }) => name) });
    const guesses = await guessJoins(client, { ...schema, joins: [] });
    const [missed, wrong] = [notImplied(schema.joins, guesses), notImplied(guesses, schema.joins)];
    list(schema, 'missed', missed);
    list(schema, 'wrong', wrong);
    return {
      name: schema.database.name,
      tables: schema.tables.length,
      declared: schema.joins.length,
      missed: missed.length,
      guessed: guesses.length,
      wrong: wrong.length,
    };
  });
}

function rowOf(name: string, scores: readonly Score[]): string[] {
  const sum = (field: Exclude<keyof Score, 'name'>): number => scores.reduce((total, one) => total + one[field], 0);
  const percent = (faults: number, all: number): string =>
    all > 0 ? `${(100 - (100 * faults) / all).toFixed(1)}%` : '';
  return [
    name,
    ...(['tables', 'declared', 'guessed'] as const).map((field) => String(sum(field))),
    percent(sum('wrong'), sum('guessed')),
    percent(sum('missed'), sum('declared')),
  ];
}

const urls = process.argv.slice(2);
if (urls.length === 0) throw new Error('Give the URL of each database that has foreign keys.');
const scores: Score[] = [];
for (const url of urls) scores.push(await score(url));
const head = ['database', 'tables', 'foreign keys', 'guesses', 'precision', 'recall'];
console.log(formatTable([head, ...scores.map((one) => rowOf(one.name, [one])), rowOf('all', scores)]));
