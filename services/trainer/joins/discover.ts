import type pg from 'pg';
import type { DataSource } from '../../models/data-source.js';
import { isUniqueKey } from '../../models/synopsis/build/key-groups.js';
import type { Query } from '../../query/query.js';
import type { Key, KnownJoin, Schema } from '../../query/schema.js';
import { keyId } from '../../query/schema.js';
import { DisjointSets } from '../../support/disjoint-sets.js';
import { UsageError } from '../../support/errors.js';
import { createDataSource } from '../database/data-source.js';
import { readIndexes } from '../database/keys.js';
import { readViewDefinitions } from '../database/views.js';
import { joinsOfQuery, joinsOfSql, readStatements } from './from-queries.js';
import { inferJoins } from './infer.js';
import { earlierJoins, requestedJoins } from './learned.js';
import { parseJoin } from './named.js';

export interface JoinOptions {
  /** A workload, parsed or as text. */
  readonly queries?: readonly Query[];
  readonly statements?: readonly string[];
  /** As `a.x=b.y`. */
  readonly joins?: readonly string[];
  readonly excludeJoins?: readonly string[];
  /** Whether to guess joins from names, indexes and values. Default: true. */
  readonly inferJoins?: boolean;
  /** Joins that the planner asked a daemon about and its model lacked, as `a.x=b.y`. Unusable ones are skipped. */
  readonly requestedJoins?: readonly string[];
  /** An earlier model's. The joins that it learned are kept; with `inferJoins: false`, its guesses too. */
  readonly previous?: Schema;
  readonly data?: DataSource;
}

/** With its column pairs in name order, so that one join has one spelling. */
function normalised({ left, right, source }: KnownJoin): KnownJoin {
  const label = (i: number): string => [left.columns[i], right.columns[i]].sort().join('\0');
  const order = [...left.columns.keys()].sort((a, b) => (label(a) < label(b) ? -1 : 1));
  const reorder = ({ table, columns }: Key): Key => ({ table, columns: order.map((i) => columns[i]) });
  return { left: reorder(left), right: reorder(right), source };
}

/** Leaves out each join that earlier ones imply. */
function withoutImplied(joins: readonly KnownJoin[]): KnownJoin[] {
  const keys = new DisjointSets();
  return joins.filter((join) => {
    const [left, right] = [keyId(join.left), keyId(join.right)];
    if (keys.has(left) && keys.find(left) === keys.find(right)) return false;
    keys.join(left, right);
    return true;
  });
}

/** The joins that names, indexes and values suggest, beside those that `schema` has. */
export async function guessJoins(client: pg.Client, schema: Schema, data?: DataSource): Promise<KnownJoin[]> {
  const oids = schema.tables.map((table) => table.oid);
  const indexes = await readIndexes(client, oids);
  const keys = indexes.map(({ relation, columns }) => ({ table: oids.indexOf(relation), columns }));
  return inferJoins(data ?? createDataSource(client, schema, 1), schema, keys);
}

/** The schema with every join that can be found. The surer source of a join is the one that is named. */
export async function discoverJoins(client: pg.Client, schema: Schema, options: JoinOptions = {}): Promise<Schema> {
  const declared = [...(options.joins ?? []).map((text) => parseJoin(schema, text)), ...schema.joins];
  const earlier = options.previous ? earlierJoins(schema, options.previous) : [];
  const used = [
    ...(options.queries ?? []).flatMap((query) => joinsOfQuery(schema, query, 'workload')),
    ...(await joinsOfSql(schema, options.statements ?? [], 'workload')),
    ...(await joinsOfSql(schema, await readViewDefinitions(client), 'view')),
    ...(await joinsOfSql(schema, await readStatements(client), 'statements')),
    ...earlier.filter(({ source }) => source === 'planner' || source === 'statements'),
    ...requestedJoins(schema, options.requestedJoins ?? [], earlier),
  ];
  // Joins to a unique key come first, so that they are kept and the many-to-many ones are the implied.
  const isToUniqueKey = ({ left, right }: KnownJoin): boolean =>
    isUniqueKey(schema, left) || isUniqueKey(schema, right);
  const known = [...declared, ...used.filter(isToUniqueKey), ...used.filter((join) => !isToUniqueKey(join))];
  const inferred =
    options.inferJoins === false
      ? earlier.filter(({ source }) => source === 'inferred')
      : await guessJoins(client, { ...schema, joins: known }, options.data);

  let joins = [...known, ...inferred].map(normalised);
  const sides = (join: KnownJoin): string => [keyId(join.left), keyId(join.right)].sort().join('\n');
  for (const text of options.excludeJoins ?? []) {
    const unwanted = sides(normalised(parseJoin(schema, text)));
    // An earlier model already lacks it.
    if (!options.previous && !joins.some((join) => sides(join) === unwanted)) {
      throw new UsageError(`The join ${text} is not among those found. Train without leaving it out to see the list.`);
    }
    joins = joins.filter((join) => sides(join) !== unwanted);
  }
  return { ...schema, joins: withoutImplied(joins) };
}
