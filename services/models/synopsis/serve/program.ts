/** The steps that estimate a block's sub-plans. They depend on its shape alone, so blocks of one shape share them. */
import type { TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import type { Edge, JoinGraph, JoinTree } from './join-graph.js';
import { familyOf } from './join-graph.js';
import type { Link } from './links.js';
import type { Port } from './port.js';
import type { SampledTable } from './sampled-table.js';

/** A filter on a join column: `source`'s, on the column of the block's class `joinClass`. */
export interface KeyFilter {
  readonly joinClass: number;
  readonly source: number;
}

/** A table under its own filters on other columns, and these on join columns. */
export interface Selection {
  readonly id: number;
  /** Its position in the block. */
  readonly table: number;
  readonly sample: SampledTable;
  readonly keyFilters: readonly KeyFilter[];
  readonly isHub: boolean;
}

/** A table's sampled rows, weighed by its filters and by what arrives from the tables that hang on it. */
export interface Subtree {
  readonly selection: Selection;
  readonly inputs: readonly Input[];
}

/** A message gives, by bucket, the mean rows that one key value joins. */
export type Message = { readonly id: number; readonly port: Port; readonly tables: number } & (
  | ({ readonly kind: 'sum' } & Subtree)
  | { readonly kind: 'product'; readonly left: Message; readonly right: Message }
);

/** Something that weighs each sampled row, by the row's bucket in `port`. */
export type Input = {
  readonly id: number;
  readonly port: Port;
  /** How many of the block's tables could arrive here. The more, the more sub-plans differ in this input alone. */
  readonly neighbours: number;
  /** How many tables do. */
  readonly tables: number;
} & (
  | { readonly kind: 'join'; readonly message: Message }
  /** The filters of a merged parent: on the parent sample, and on the parent's own. */
  | { readonly kind: 'parent filters'; readonly message: Message; readonly own: Selection }
  /** Whether the row has a parent at all. */
  | { readonly kind: 'parent match' }
);

/** The rows of a set of tables are those of the subtree, times `factor`. */
export interface JoinPlan extends Subtree {
  readonly factor: number;
}

/** The two sides of the edge that carries a semi join. */
export interface SemiJoinPlan {
  readonly left: Message;
  readonly right: Message;
  readonly leftFactor: number;
  readonly rightFactor: number;
}

type ParentLink = NonNullable<Link['parent']>;

/** Numbers things by name, so that equal steps are one. */
class Interned<T> {
  private readonly items = new Map<string, T>();

  get size(): number {
    return this.items.size;
  }

  get(name: string, make: (id: number) => T): T {
    let item = this.items.get(name);
    if (item === undefined) {
      item = make(this.items.size);
      this.items.set(name, item);
    }
    return item;
  }
}

export class Program {
  private readonly selections = new Interned<Selection>();
  private readonly messages = new Interned<Message>();
  private readonly inputs = new Interned<Input>();
  private readonly plans = new Map<TableSet, JoinPlan>();

  /** `samples` are by position in the block. */
  constructor(
    private readonly graph: JoinGraph,
    readonly samples: readonly SampledTable[],
    private readonly keyFilters: readonly KeyFilter[],
  ) {}

  get size(): number {
    return this.messages.size + this.inputs.size + this.plans.size + 1;
  }

  /** Equal columns pass or fail together, so one table applies all their filters, and none counts twice. */
  private selectionIn(set: TableSet, table: number, parent?: ParentLink): Selection {
    const keyFilters = this.keyFilters.filter(
      ({ joinClass, source }) =>
        set & (1 << source) &&
        this.graph.order.find((other) => set & (1 << other) && this.graph.memberOf(joinClass, other)) === table,
    );
    const name = `${table} ${keyFilters.map((filter) => this.keyFilters.indexOf(filter))} ${parent?.sample.rowPort.id}`;
    return this.selections.get(name, (id) => ({
      id,
      table,
      sample: parent?.sample.table ?? this.samples[table],
      keyFilters,
      isHub: this.graph.isHub(table),
    }));
  }

  private product(messages: readonly Message[]): Message {
    return messages.reduce((left, right) =>
      this.messages.get(`${left.id}*${right.id}`, (id) => ({
        id,
        port: left.port,
        tables: left.tables + right.tables,
        kind: 'product',
        left,
        right,
      })),
    );
  }

  private sum({ selection, inputs }: Subtree, port: Port): Message {
    const name = `${selection.id}>${port.id} ${inputs.map((input) => input.id)}`;
    return this.messages.get(name, (id) => ({
      id,
      port,
      tables: inputs.reduce((sum, input) => sum + input.tables, 1),
      kind: 'sum',
      selection,
      inputs,
    }));
  }

  /** The messages that reach `table` along the tree's edges other than `from`, by the port at which they arrive. */
  private arrivals(set: TableSet, tree: JoinTree, table: number, from: Edge | undefined): Map<Port, Message[]> {
    const arriving = new Map<Port, Message[]>();
    for (const edge of tree.edges) {
      if (edge === from || !(edge.set & (1 << table))) continue;
      const near = edge.ends.indexOf(table);
      const message = this.send(set, tree, edge, 1 - near);
      arriving.set(edge.ports[near], [...(arriving.get(edge.ports[near]) ?? []), message]);
    }
    return arriving;
  }

  private joinInput(table: number, own: Port, port: Port, messages: readonly Message[]): Input {
    const message = this.product(messages);
    return this.inputs.get(`${port.id}<${message.id}`, (id) => ({
      id,
      port,
      neighbours: this.graph.neighboursAt(table, own),
      tables: message.tables,
      kind: 'join',
      message,
    }));
  }

  /** What a merged parent adds to its child's inputs. */
  private parentInputs(set: TableSet, tree: JoinTree, edge: Edge, from: Edge | undefined): Input[] {
    const [link, table] = [edge.parent as ParentLink, familyOf(edge)[1]];
    const [match, { rowPort }] = [link.sample.matchPort(link.pairs), link.sample];
    const message = this.sum({ selection: this.selectionIn(set, table, link), inputs: [] }, rowPort);
    const own = this.selectionIn(set, table);
    return [
      this.inputs.get(`${match.id}`, (id) => ({ id, port: match, neighbours: 0, tables: 0, kind: 'parent match' })),
      this.inputs.get(`${rowPort.id}<${message.id}`, (id) => ({
        id,
        port: rowPort,
        neighbours: 0,
        tables: 1,
        kind: 'parent filters',
        message,
        own,
      })),
      ...[...this.arrivals(set, tree, table, from)].map(([port, messages]) =>
        this.joinInput(table, port, link.sample.portFor(port), messages),
      ),
    ];
  }

  /** `table` with its merged parents and all that hangs on them, but for `from` and for the messages at `out`. */
  private subtree(
    set: TableSet,
    tree: JoinTree,
    table: number,
    from?: Edge,
    out?: Port,
  ): Subtree & { atOut: Message[] } {
    const arriving = this.arrivals(set, tree, table, from);
    const inputs: Input[] = [];
    for (const [port, messages] of arriving) if (port !== out) inputs.push(this.joinInput(table, port, port, messages));
    for (const edge of tree.merged)
      if (familyOf(edge)[0] === table) inputs.push(...this.parentInputs(set, tree, edge, from));
    return { selection: this.selectionIn(set, table), inputs, atOut: (out && arriving.get(out)) ?? [] };
  }

  /** What one end of the edge, with all that hangs on it, sends to the other. */
  private send(set: TableSet, tree: JoinTree, edge: Edge, end: number): Message {
    const merged = tree.merged.find((other) => familyOf(other)[1] === edge.ends[end]);
    const table = merged ? familyOf(merged)[0] : edge.ends[end];
    const port = merged?.parent?.sample.portFor(edge.ports[end]) ?? edge.ports[end];
    const subtree = this.subtree(set, tree, table, edge, port);
    // Messages on the outgoing key multiply bucket by bucket, without a pass over the rows.
    return this.product([this.sum(subtree, port), ...subtree.atOut]);
  }

  /** Everything is sent to the worst-sampled table, since that is where too few rows may be left to go by. */
  join(set: TableSet): JoinPlan {
    let plan = this.plans.get(set);
    if (!plan) {
      const tree = this.graph.treeOf(set);
      const roots = tree.merged.reduce((others, edge) => others & ~(1 << familyOf(edge)[1]), set);
      const root = this.graph.order.findLast((table) => roots & (1 << table)) as number;
      const { selection, inputs } = this.subtree(set, tree, root);
      plan = { selection, inputs, factor: tree.factor };
      this.plans.set(set, plan);
    }
    return plan;
  }

  /** Undefined unless one key carries the semi join. */
  semiJoin(left: TableSet, right: TableSet): SemiJoinPlan | undefined {
    const bridge = this.graph.bridge(left, right);
    if (!bridge) return undefined;
    const [near, far] = [left, right].map((side) => {
      const end = bridge.ends.findIndex((table) => tablesIn(side).includes(table));
      const tree = this.graph.treeOf(side);
      return { factor: tree.factor, message: this.send(left | right, tree, bridge, end) };
    });
    return { left: near.message, right: far.message, leftFactor: near.factor, rightFactor: far.factor * bridge.factor };
  }
}
