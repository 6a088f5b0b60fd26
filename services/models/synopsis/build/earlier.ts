/** An earlier model's parts, found by name and renumbered for the schema that is being trained on. */
import type { Key, Schema } from '../../../query/schema.js';
import { keyId, qualifiedName } from '../../../query/schema.js';
import type { StoredState, TrainingContext } from '../../estimator.js';
import type { Domain, Joins, ParentJoin, TableSynopsis } from '../synopsis.js';
import { storedPart, unpackJoins, unpackTable } from '../synopsis.js';

export interface EarlierDomain extends Domain {
  /** Its number in the earlier model, and there, the position of each member. */
  readonly number: number;
  readonly positions: readonly number[];
  readonly packedKeys?: Uint8Array;
}

export class EarlierModel {
  /** For each of the new model's domains, the earlier one with the same members. */
  readonly domains: readonly (EarlierDomain | undefined)[];
  readonly parentJoins: readonly ParentJoin[];
  /** The tables that must be read again: changed, new, or joined on other keys than before. */
  readonly stale: ReadonlySet<number>;
  private readonly state: StoredState;
  private readonly joins: Joins;
  /** For each table, its index in the earlier schema. */
  private readonly tableIndexes: readonly (number | undefined)[];

  constructor(
    private readonly schema: Schema,
    groups: readonly (readonly Key[])[],
    previous: NonNullable<TrainingContext['previous']>,
  ) {
    this.state = previous.state;
    this.joins = unpackJoins(previous.state);
    const indexesBy = ({ tables }: Schema): Map<string, number> => new Map(tables.map((t, i) => [qualifiedName(t), i]));
    const [then, now] = [indexesBy(previous.schema), indexesBy(schema)];
    this.tableIndexes = schema.tables.map((table) => then.get(qualifiedName(table)));
    const renumbered = ({ table, columns }: Key): Key => ({
      table: now.get(qualifiedName(previous.schema.tables[table])) ?? -1,
      columns,
    });
    this.parentJoins = (this.joins.parentJoins ?? []).map(({ child, parent }) => ({
      child: renumbered(child),
      parent: renumbered(parent),
    }));

    const earlierIds = this.joins.domains.map(({ members }) => members.map((key) => keyId(renumbered(key))));
    const numberOf = new Map(earlierIds.map((ids, number) => [ids.toSorted().join('\n'), number]));
    this.domains = groups.map((members) => {
      const number = numberOf.get(members.map(keyId).sort().join('\n'));
      const { keys, fits, corrections } = this.joins.domains[number ?? -1] ?? {};
      if (number === undefined || !fits) return undefined;
      const positions = members.map((key) => earlierIds[number].indexOf(keyId(key)));
      const packedKeys = storedPart(this.state, 'keys', number);
      const moved = corrections?.map((one) => ({ ...one, members: one.members.map((i) => positions.indexOf(i)) }));
      return { members, keys, fits: positions.map((i) => fits[i]), corrections: moved, number, positions, packedKeys };
    });

    const stale = new Set(previous.changed);
    for (const [table, index] of this.tableIndexes.entries()) if (index === undefined) stale.add(table);
    for (const [i, members] of groups.entries())
      if (!this.domains[i]) for (const { table } of members) stale.add(table);
    this.stale = stale;
  }

  table(table: number, domains: readonly Domain[]): TableSynopsis {
    const packed = storedPart(this.state, 'table', this.tableIndexes[table] as number) as Uint8Array;
    return this.renumber(unpackTable(packed, this.schema.tables[table]), domains);
  }

  /** The sample of one of `parentJoins`. */
  parents(join: ParentJoin, domains: readonly Domain[]): TableSynopsis {
    const packed = storedPart(this.state, 'parent', this.parentJoins.indexOf(join)) as Uint8Array;
    return this.renumber(unpackTable(packed, this.schema.tables[join.parent.table]), domains);
  }

  /** Drops the keys that no join uses any more. The last bucket may have gained keys from another table. */
  private renumber(table: TableSynopsis, domains: readonly Domain[]): TableSynopsis {
    const memberships = table.memberships.flatMap(({ domain: number, member, buckets, presence }) => {
      const domain = this.domains.findIndex((earlier) => earlier?.number === number);
      const earlier = this.domains[domain];
      if (!earlier) return [];
      const rest = earlier.keys.length - 1;
      const scaled = presence.map((share, bucket) =>
        bucket === rest ? (share * earlier.keys[rest]) / (domains[domain].keys[rest] || 1) : share,
      );
      return [{ domain, member: earlier.positions.indexOf(member), buckets, presence: scaled }];
    });
    return { ...table, memberships };
  }
}
