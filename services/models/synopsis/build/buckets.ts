/** A domain while it is being built: it can still tell the bucket of any key value. */
import type { Key } from '../../../query/schema.js';
import type { TableData } from '../../../query/table-data.js';
import type { Cell } from '../../estimator.js';
import type { Domain } from '../synopsis.js';
import type { Degrees } from './degrees.js';
import { describeKeys } from './key-features.js';
import type { KeyTable } from './key-table.js';
import { splitPoints } from './split.js';

export interface MemberTotals {
  /** By bucket. */
  readonly rows: Float64Array;
  readonly presence: Float32Array;
}

export class Buckets implements Domain {
  readonly keys: number[];
  readonly totals: readonly MemberTotals[];
  /** By bucket: the mean rows of one value, over all the members. */
  readonly heaviness: Float64Array;
  private readonly table: KeyTable;
  private readonly bucketOfKey: Uint16Array;
  /** The last bucket takes the values that there was no room to tell apart. */
  private readonly rest: number;

  constructor(
    readonly members: readonly Key[],
    degrees: Degrees,
    pools: readonly TableData[],
    most: number,
  ) {
    const { groupOfPoint, groups } = splitPoints(describeKeys(degrees, members, pools), most);
    this.table = degrees.keys;
    this.bucketOfKey = groupOfPoint;
    this.rest = groups + 1;
    this.keys = new Array(groups + 2).fill(0);
    for (const bucket of groupOfPoint) this.keys[bucket]++;
    this.keys[this.rest] = Math.max(...degrees.untracked.map(({ keys }) => keys));
    this.totals = members.map((_, member) => this.totalsOf(degrees, member));
    this.heaviness = Float64Array.from(
      this.keys,
      (keys, bucket) => this.totals.reduce((sum, { rows }) => sum + rows[bucket], 0) / (keys || 1),
    );
  }

  private totalsOf(degrees: Degrees, member: number): MemberTotals {
    const [rows, present] = [new Float64Array(this.keys.length), new Float32Array(this.keys.length)];
    const counts = degrees.rows[member];
    for (let key = 0; key < counts.length; key++) {
      rows[this.bucketOfKey[key]] += counts[key];
      if (counts[key] > 0) present[this.bucketOfKey[key]]++;
    }
    rows[this.rest] = degrees.untracked[member].rows;
    present[this.rest] = degrees.untracked[member].keys;
    return { rows, presence: present.map((keys, bucket) => keys / (this.keys[bucket] || 1)) };
  }

  bucketOf(cells: readonly Cell[]): number {
    if (!this.table.select(cells)) return 0;
    const key = this.table.find();
    return key < 0 ? this.rest : this.bucketOfKey[key];
  }
}
