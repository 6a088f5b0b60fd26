/** The first half of training: reads each table's pool and join keys, and gives every domain its buckets. */
import type { Key } from '../../../query/schema.js';
import type { TrainingContext } from '../../estimator.js';
import { keyNumbers } from '../key-number.js';
import type { Domain } from '../synopsis.js';
import type { Buckets } from './buckets.js';
import { makeBuckets, reuseBuckets } from './buckets.js';
import type { Side } from './candidates.js';
import { Degrees } from './degrees.js';
import type { EarlierDomain, EarlierModel } from './earlier.js';
import { KeyBuckets } from './key-buckets.js';
import { isUniqueKey } from './key-groups.js';
import type { Limits } from './limits.js';
import { expectedKeys } from './limits.js';
import type { Pool } from './pool.js';
import { encodeRead, readableColumns } from './pool.js';
import type { Progress } from './progress.js';

/** The key columns of a wide table are read in several parts of about this size, to bound memory. */
const CELLS_AT_ONCE = 16e6;
/** What describing the keys may take, in all and for one domain. */
const COORDINATE_BYTES = { all: 100e6, one: 8e6 };

interface KeyOfTable {
  readonly domain: number;
  readonly member: number;
  readonly key: Key;
}

export class DomainBuilder {
  /** Of the tables that were read. The others keep their part of the earlier model. */
  readonly pools: (Pool | undefined)[] = [];
  /** Of the domains in which a table was read. */
  readonly buckets: (Buckets | undefined)[] = [];
  /** By table. */
  readonly memberships: readonly KeyOfTable[][];
  private readonly degrees = new Map<number, Degrees>();
  private readonly earlierKeys = new Map<number, KeyBuckets>();

  constructor(
    private readonly context: TrainingContext,
    private readonly groups: readonly (readonly Key[])[],
    private readonly earlier: EarlierModel | undefined,
    private readonly limits: Limits,
    private readonly progress: Progress,
  ) {
    this.memberships = context.schema.tables.map(() => []);
    for (const [domain, members] of groups.entries()) {
      for (const [member, key] of members.entries()) this.memberships[key.table].push({ domain, member, key });
    }
  }

  /** Reads the `stale` tables, and the other tables of each domain whose earlier buckets no longer fit. */
  async build(stale: readonly number[], mostBuckets: number): Promise<Domain[]> {
    const { schema } = this.context;
    const unread = (domain: number): number[] =>
      this.groups[domain].map(({ table }) => table).filter((table) => !this.pools[table]);
    for (let tables = stale; tables.length > 0; ) {
      await this.read(tables);
      const outgrown = [...this.degrees.keys()].filter((domain) => unread(domain).length > 0 && !this.reuse(domain));
      tables = [...new Set(outgrown.flatMap(unread))];
    }

    const coordinates = Math.min(COORDINATE_BYTES.one, COORDINATE_BYTES.all / this.groups.length);
    for (const [domain, degrees] of this.degrees) {
      const members = this.groups[domain].map((key) => ({
        key,
        isUnique: isUniqueKey(schema, key),
        pool: this.pools[key.table] as Pool,
      }));
      this.buckets[domain] =
        unread(domain).length > 0 ? this.reuse(domain) : makeBuckets(degrees, members, mostBuckets, coordinates);
      this.degrees.delete(domain);
      this.progress.finish('buckets', domain);
    }
    const earlier = this.earlier?.domains ?? [];
    return this.groups.map((_, domain) => {
      const { members, keys, fits, corrections } = (this.buckets[domain] ?? earlier[domain]) as Domain;
      return { members, keys, fits, corrections };
    });
  }

  /** Of a table that was read. */
  sidesOf(table: number): Side[] {
    return this.memberships[table].map((membership) => {
      const buckets = this.buckets[membership.domain] as Buckets;
      const totals = buckets.totals[membership.member] as Side['totals'];
      return { ...membership, isUnique: isUniqueKey(this.context.schema, membership.key), buckets, totals };
    });
  }

  /** Undefined for a domain of the earlier model that had no room to store them. */
  keyBucketsOf(domain: number): KeyBuckets | undefined {
    return this.buckets[domain]?.keyBuckets ?? this.earlierKeysOf(domain);
  }

  private earlierKeysOf(domain: number): KeyBuckets | undefined {
    const earlier = this.earlier?.domains[domain];
    if (earlier?.packedKeys && !this.earlierKeys.has(domain)) {
      this.earlierKeys.set(domain, KeyBuckets.unpack(earlier.packedKeys, earlier.keys.length - 1));
    }
    return this.earlierKeys.get(domain);
  }

  private reuse(domain: number): Buckets | undefined {
    const keyBuckets = this.earlierKeysOf(domain);
    if (!keyBuckets) return undefined;
    const unique = this.groups[domain].map((key) => isUniqueKey(this.context.schema, key));
    const earlier = this.earlier?.domains[domain] as EarlierDomain;
    return reuseBuckets(this.degrees.get(domain) as Degrees, unique, earlier, keyBuckets);
  }

  private async read(tables: readonly number[]): Promise<void> {
    const { schema, data } = this.context;
    for (const table of tables) {
      const columns = readableColumns(schema.tables[table]);
      this.pools[table] = encodeRead(await data.read(table, columns, this.limits.poolRows));
      this.progress.finish('pools', table);
    }
    for (const table of tables) await this.countKeys(table);
  }

  private degreesOf(domain: number): Degrees {
    let degrees = this.degrees.get(domain);
    if (degrees) return degrees;
    const { schema } = this.context;
    const members = this.groups[domain];
    degrees = new Degrees(expectedKeys(schema, members), this.limits.trackedKeys[domain]);
    this.degrees.set(domain, degrees);
    if (degrees.rate === 1) return degrees;
    for (const key of members) {
      const pool = this.pools[key.table];
      if (pool && !isUniqueKey(schema, key)) degrees.trackHeavy(keyNumbers(pool, key.columns));
    }
    const earlierKeys = members.some(({ table }) => !this.pools[table]) ? this.earlierKeysOf(domain) : undefined;
    if (earlierKeys) degrees.track(earlierKeys.index.keys);
    return degrees;
  }

  private async countKeys(table: number): Promise<void> {
    const pool = this.pools[table] as Pool;
    const rows = Math.min(pool.tableRows, this.limits.keyRows[table]);
    for (const { columns, memberships } of partsOf(this.memberships[table], CELLS_AT_ONCE / rows)) {
      const read = pool.rows >= rows ? pool : await this.context.data.read(table, columns, this.limits.keyRows[table]);
      // Two reads may disagree on the table's size, and the model must not.
      const tableRows = read.rows === read.tableRows ? read.rows : pool.tableRows;
      for (const { domain, member, key } of memberships) {
        this.degreesOf(domain).count(member, keyNumbers(read, key.columns), tableRows);
      }
    }
    this.progress.finish('keys', table);
  }
}

/** Groups a table's keys so that each group has at most `width` columns, unless one key alone has more. */
function partsOf(all: readonly KeyOfTable[], width: number): { columns: string[]; memberships: KeyOfTable[] }[] {
  const parts: { columns: string[]; memberships: KeyOfTable[] }[] = [];
  for (const membership of all.toSorted((a, b) => b.key.columns.length - a.key.columns.length)) {
    const widened = (columns: readonly string[]): string[] => [...new Set([...columns, ...membership.key.columns])];
    let part = parts.find(({ columns }) => widened(columns).length <= Math.max(width, columns.length));
    if (!part) {
      part = { columns: [], memberships: [] };
      parts.push(part);
    }
    part.columns = widened(part.columns);
    part.memberships.push(membership);
  }
  return parts;
}
