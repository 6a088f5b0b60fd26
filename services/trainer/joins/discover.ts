import type pg from 'pg';
import type { Query } from '../../query/query.js';
import type { Key, KnownJoin, Schema } from '../../query/schema.js';
import { keyId } from '../../query/schema.js';
import { DisjointSets } from '../../support/disjoint-sets.js';
import { UsageError } from '../../support/errors.js';
import { joinsOfQuery, joinsOfSql, readStatements, readViews } from './from-queries.js';
import { inferJoins } from './infer.js';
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

/** The schema with every join that can be found. The surer source of a join is the one that is named. */
export async function discoverJoins(client: pg.Client, schema: Schema, options: JoinOptions = {}): Promise<Schema> {
  const declared = [...(options.joins ?? []).map((text) => parseJoin(schema, text)), ...schema.joins];
  const used = [
    ...(options.queries ?? []).flatMap((query) => joinsOfQuery(schema, query, 'workload')),
    ...(await joinsOfSql(schema, options.statements ?? [], 'workload')),
    ...(await joinsOfSql(schema, await readViews(client), 'view')),
    ...(await joinsOfSql(schema, await readStatements(client), 'statements')),
  ];
  // Joins to a unique key come first, so that they are kept and the many-to-many ones are the implied.
  const isToUniqueKey = ({ left, right }: KnownJoin): boolean =>
    [left, right].some(({ table, columns }) =>
      schema.tables[table].uniqueKeys.some((key) => key.every((name) => columns.includes(name))),
    );
  const known = [...declared, ...used.filter(isToUniqueKey), ...used.filter((join) => !isToUniqueKey(join))];
  const inferred = options.inferJoins === false ? [] : await inferJoins(client, { ...schema, joins: declared });

  let joins = [...known, ...inferred].map(normalised);
  const sides = (join: KnownJoin): string => [keyId(join.left), keyId(join.right)].sort().join('\n');
  for (const text of options.excludeJoins ?? []) {
    const unwanted = sides(normalised(parseJoin(schema, text)));
    if (!joins.some((join) => sides(join) === unwanted)) {
      throw new UsageError(`The join ${text} is not among those found. Train without leaving it out to see the list.`);
    }
    joins = joins.filter((join) => sides(join) !== unwanted);
  }
  return { ...schema, joins: withoutImplied(joins) };
}
