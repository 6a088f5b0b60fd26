/** What the encoder needs of a block's joins. It does not depend on constants, so it is kept from query to query. */
import type { Block } from '../../../query/block.js';
import type { ColumnRef, TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import { subplansOfBlock } from '../../../query/subplans.js';
import { InputElement } from './ranges.js';
import type { Link, TableSample } from './sample.js';
import { BlockShapes } from './shapes.js';

/** Columns that a sub-plan makes equal. */
export class JoinClass extends InputElement {
  constructor(readonly features: readonly number[]) {
    super();
  }
}

export interface Subplan {
  readonly joins: BlockJoins;
  readonly set: TableSet;
  /** The sub-plan's tables, as indexes into the block's. */
  readonly positions: readonly number[];
  /** Its rows without filters; NaN if unknown. */
  readonly size: number;
  /** For each class of the block, what is left of it in the sub-plan, if that still joins. */
  readonly classes: readonly (JoinClass | undefined)[];
}

export interface JoinCatalog {
  readonly samples: readonly TableSample[];
  readonly sizes: ReadonlyMap<number, number>;
  /** The feature of a column of the schema; -1 if it has none. */
  joinFeature(table: number, column: string): number;
  /** One object for equal features, so that sub-plans and queries share its embedding. */
  classOf(features: readonly number[]): JoinClass;
}

/** How the table at `own` joins the one at `other`; undefined if it does not. */
export function linkBetween(block: Block, own: number, other: number): Link | undefined {
  const columns: [string, string][] = [];
  for (const members of block.classes) {
    const [mine, theirs] = [own, other].map((table) => members.find((member) => member.table === table));
    if (mine && theirs) columns.push([mine.column, theirs.column]);
  }
  return columns.length > 0 ? { partner: block.tables[other].table, columns: columns.sort() } : undefined;
}

export function joinsName({ tables, classes }: Block): string {
  let name = '';
  for (const { table } of tables) name += `${table},`;
  for (const members of classes) {
    name += ';';
    for (const { table, column } of members) name += `${table}.${column}\0`;
  }
  return name;
}

export class BlockJoins {
  /** For two positions, the first one's fan-out toward the second, or -1. */
  readonly fanoutToward: readonly (readonly number[])[];
  private readonly subplans = new Map<TableSet, Subplan>();
  private readonly shapes: BlockShapes;
  private readonly features: readonly (readonly number[])[];
  private connected?: readonly TableSet[];

  constructor(
    readonly block: Block,
    private readonly catalog: JoinCatalog,
  ) {
    const { tables, classes } = block;
    this.shapes = new BlockShapes(block, catalog.sizes);
    this.features = classes.map((members) =>
      members.map(({ table, column }) => catalog.joinFeature(tables[table].table, column)),
    );
    this.fanoutToward = tables.map(({ table }, own) =>
      tables.map((_, other) => {
        const link = other === own ? undefined : linkBetween(block, own, other);
        return link ? catalog.samples[table].parts.fanouts.findIndex(({ links }) => isOnly(link, links)) : -1;
      }),
    );
  }

  get sets(): readonly TableSet[] {
    this.connected ??= subplansOfBlock(this.block).sets;
    return this.connected;
  }

  subplan(set: TableSet): Subplan {
    let subplan = this.subplans.get(set);
    if (!subplan) {
      const classes = this.block.classes.map((members, at) => this.classWithin(set, members, this.features[at]));
      subplan = { joins: this, set, positions: tablesIn(set), size: this.shapes.size(set), classes };
      this.subplans.set(set, subplan);
    }
    return subplan;
  }

  private classWithin(set: TableSet, members: readonly ColumnRef[], all: readonly number[]): JoinClass | undefined {
    const features = all.filter((feature, i) => feature >= 0 && set & (1 << members[i].table));
    return features.length > 1 ? this.catalog.classOf(features) : undefined;
  }
}

function isOnly({ partner, columns }: Link, links: readonly Link[]): boolean {
  if (links.length !== 1 || links[0].partner !== partner || links[0].columns.length !== columns.length) return false;
  return links[0].columns.every(([own, theirs], i) => own === columns[i][0] && theirs === columns[i][1]);
}
