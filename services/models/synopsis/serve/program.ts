/** The steps that estimate a block's sub-plans. They depend on its shape alone, so blocks of one shape share them. */
import type { TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import type { Edge, JoinGraph } from './join-graph.js';
import type { Port } from './links.js';

/** A filter on a join column: `source`'s, on the column of the block's class `joinClass`. */
export interface KeyFilter {
  readonly joinClass: number;
  readonly source: number;
}

/** A table under its own filters on other columns, and these on join columns. */
export interface Selection {
  readonly id: number;
  readonly table: number;
  readonly keyFilters: readonly KeyFilter[];
}

/** A message gives, by bucket, the mean rows that one key value joins. */
export type Message = { readonly id: number; readonly port: Port } & (
  | { readonly kind: 'sum'; readonly selection: Selection; readonly inputs: readonly Input[] }
  | { readonly kind: 'product'; readonly left: Message; readonly right: Message }
);

/** A message that weighs each row through another of its keys. */
export interface Input {
  readonly port: Port;
  readonly message: Message;
}

/** The two sides of one edge. */
export interface Meeting {
  readonly left: Message;
  readonly right: Message;
  readonly factor: number;
}

export class Program {
  private readonly selections = new Map<string, Selection>();
  private readonly messages = new Map<string, Message>();
  private readonly meetings = new Map<TableSet, Meeting>();
  private readonly singles: Selection[] = [];

  constructor(
    private readonly graph: JoinGraph,
    private readonly keyFilters: readonly KeyFilter[],
  ) {}

  get size(): number {
    return this.messages.size + this.meetings.size + 1;
  }

  /** Equal columns pass or fail together, so one table applies all their filters, and none counts twice. */
  private selectionIn(set: TableSet, table: number): Selection {
    const keyFilters = this.keyFilters.filter(
      ({ joinClass, source }) =>
        set & (1 << source) &&
        this.graph.order.find((other) => set & (1 << other) && this.graph.memberOf(joinClass, other)) === table,
    );
    const key = `${table} ${keyFilters.map((filter) => this.keyFilters.indexOf(filter))}`;
    const selection = this.selections.get(key) ?? { id: this.selections.size, table, keyFilters };
    this.selections.set(key, selection);
    return selection;
  }

  single(table: number): Selection {
    this.singles[table] ??= this.selectionIn(1 << table, table);
    return this.singles[table];
  }

  private intern(key: string, make: (id: number) => Message): Message {
    const message = this.messages.get(key) ?? make(this.messages.size);
    this.messages.set(key, message);
    return message;
  }

  private product(messages: readonly Message[]): Message {
    return messages.reduce((left, right) =>
      this.intern(`${left.id}*${right.id}`, (id) => ({ id, port: left.port, kind: 'product', left, right })),
    );
  }

  /** What `table`, with all that `edges` hang on it, sends out of `port`. */
  private send(set: TableSet, edges: readonly Edge[], table: number, port: Port): Message {
    const arriving = new Map<Port, Message[]>();
    for (const edge of edges) {
      const near = edge.ends.indexOf(table);
      if (near < 0) continue;
      const beyond = edges.filter((other) => other !== edge);
      const message = this.send(set, beyond, edge.ends[1 - near], edge.ports[1 - near]);
      arriving.set(edge.ports[near], [...(arriving.get(edge.ports[near]) ?? []), message]);
    }
    // Messages on the outgoing key multiply bucket by bucket, without a pass over the rows.
    const inputs = [...arriving]
      .filter(([other]) => other !== port)
      .map(([other, messages]) => ({ port: other, message: this.product(messages) }));
    const selection = this.selectionIn(set, table);
    const key = `${selection.id}>${port.id} ${inputs.map((input) => `${input.port.id}<${input.message.id}`)}`;
    const sum = this.intern(key, (id) => ({ id, port, kind: 'sum', selection, inputs }));
    return this.product([sum, ...(arriving.get(port) ?? [])]);
  }

  /** Any edge gives the same sum. The last one leaves the rest of the tree as smaller sub-plans have it. */
  join(set: TableSet): Meeting {
    let meeting = this.meetings.get(set);
    if (!meeting) {
      const { edges, factor } = this.graph.treeOf(set);
      const last = edges.reduce((best, edge) => (edge.ports[0].domain >= best.ports[0].domain ? edge : best));
      const others = edges.filter((edge) => edge !== last);
      const [left, right] = [0, 1].map((end) => this.send(set, others, last.ends[end], last.ports[end]));
      meeting = { left, right, factor };
      this.meetings.set(set, meeting);
    }
    return meeting;
  }

  /** The two sides of a semi join, if one key carries it. The right side's is the tested table's own port. */
  semiJoin(left: TableSet, right: TableSet): (Meeting & { rightFactor: number }) | undefined {
    const bridge = this.graph.bridge(left, right);
    if (!bridge) return undefined;
    const [near, far] = [left, right].map((side) => {
      const end = bridge.ends.findIndex((table) => tablesIn(side).includes(table));
      const { edges, factor } = this.graph.treeOf(side);
      return { factor, message: this.send(left | right, edges, bridge.ends[end], bridge.ports[end]) };
    });
    return { left: near.message, right: far.message, factor: near.factor, rightFactor: far.factor * bridge.factor };
  }
}
