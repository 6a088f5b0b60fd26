/** The parent row of each row of a child's sample. With it, the two tables' join is one table with the child's rows. */
import type { Kernels } from '../../kernels/synopsis.js';
import { keyNumbers } from '../key-number.js';
import type { ParentJoin, TableSynopsis } from '../synopsis.js';
import type { ColumnPair, Port } from './port.js';
import { bucketSizes, makePort } from './port.js';
import { SampledTable } from './sampled-table.js';

/** Each of its parts is made when a query first needs it. */
export class ParentSample {
  private parents?: SampledTable;
  private byRow?: Port;
  private readonly ports = new Map<Port, Port>();
  private readonly matches = new Map<string, Port>();

  constructor(
    readonly join: ParentJoin,
    private readonly synopsis: TableSynopsis,
    private readonly child: SampledTable,
    private readonly kernels: Kernels,
  ) {
    if (synopsis.sample.rows !== child.size) throw new RangeError('A parent sample does not fit its child');
  }

  get table(): SampledTable {
    this.parents ??= new SampledTable(this.synopsis, this.kernels);
    return this.parents;
  }

  private privatePort(keys: readonly number[], buckets: Uint16Array, table: SampledTable): Port {
    const key = { ...this.join.child, ...bucketSizes(keys), domain: -1, member: -1, presence: new Float32Array() };
    return makePort(key, buckets, table, this.kernels);
  }

  /** Each row is a bucket of its own, through which the parent's filters reach the child. */
  get rowPort(): Port {
    const { size } = this.child;
    this.byRow ??= this.privatePort(
      new Array(size + 1).fill(1),
      new Uint16Array(size).map((_, row) => row + 1),
      this.table,
    );
    return this.byRow;
  }

  /** One of the parent's ports, on the child's rows. */
  portFor(own: Port): Port {
    let port = this.ports.get(own);
    if (!port) {
      const stored = this.synopsis.memberships.find(
        ({ domain, member }) => domain === own.domain && member === own.member,
      );
      port = { ...makePort(own, stored?.buckets as Uint16Array, this.child, this.kernels), own };
      this.ports.set(own, port);
    }
    return port;
  }

  /** Bucket 1 has the child's rows that have a parent, and agree with it on all the pairs. */
  matchPort(pairs: readonly ColumnPair[]): Port {
    const name = JSON.stringify(pairs);
    let port = this.matches.get(name);
    if (!port) {
      const [left, right] = [this.child.synopsis, this.synopsis].map(({ sample }, side) =>
        keyNumbers(
          sample,
          pairs.map((pair) => pair[side]),
        ),
      );
      port = this.privatePort(
        [0, 1],
        new Uint16Array(left.length).map((_, row) => Number(left[row] === right[row])),
        this.child,
      );
      this.matches.set(name, port);
    }
    return port;
  }
}
