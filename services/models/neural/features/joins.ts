/** What the encoder needs of a block's joins. It does not depend on constants, so it is kept from query to query. */
import type { Block } from '../../../query/block.js';
import type { ColumnRef, TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import { subplansOfBlock } from '../../../query/subplans.js';
import { Element } from './ranges.js';
import type { Link, TableSample } from './sample.js';
import { BlockShapes } from './shapes.js';

/** Columns that a sub-plan makes equal. */
export class JoinClass extends Element {
  constructor(readonly features: readonly number[]) {
    super();
  }
}

export interface Subplan {
  /** The sub-plan's tables, as indexes into the block's. */
  readonly positions: readonly number[];
  /** Its rows without filters; NaN if unknown. */
  readonly size: number;
  readonly classes: readonly { readonly shared: JoinClass; readonly members: readonly ColumnRef[] }[];
  /** For each position, the fan-outs of its sample that the sub-plan's joins bring into play. */
  readonly fanouts: readonly (readonly number[])[];
}

export interface JoinCatalog {
  readonly samples: readonly TableSample[];
  readonly sizes: ReadonlyMap<number, number>;
  classOf(members: readonly ColumnRef[]): JoinClass;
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

export function linkName({ partner, columns }: Link): string {
  return `${partner}\0${columns.flat().join('\0')}`;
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
  readonly subplans = new Map<TableSet, Subplan>();
  private readonly shapes: BlockShapes;
  /** For two positions, the first one's fan-out toward the second, or -1. */
  private readonly fanoutToward: readonly (readonly number[])[];
  private connected?: readonly TableSet[];

  constructor(
    private readonly block: Block,
    private readonly catalog: JoinCatalog,
  ) {
    this.shapes = new BlockShapes(block, catalog.sizes);
    this.fanoutToward = block.tables.map(({ table }, own) => {
      const names = catalog.samples[table].parts.fanouts.map(({ links }) => links.length === 1 && linkName(links[0]));
      return block.tables.map((_, other) => {
        const link = other === own ? undefined : linkBetween(block, own, other);
        return link ? names.indexOf(linkName(link)) : -1;
      });
    });
  }

  get sets(): readonly TableSet[] {
    this.connected ??= subplansOfBlock(this.block).sets;
    return this.connected;
  }

  subplan(set: TableSet): Subplan {
    let subplan = this.subplans.get(set);
    if (!subplan) {
      subplan = this.describe(set);
      this.subplans.set(set, subplan);
    }
    return subplan;
  }

  private describe(set: TableSet): Subplan {
    const { block, catalog } = this;
    const positions = tablesIn(set);
    const classes: Subplan['classes'][number][] = [];
    for (const all of block.classes) {
      const members = all.filter(({ table }) => set & (1 << table));
      if (members.length < 2) continue;
      const columns = members.map(({ table, column }) => ({ table: block.tables[table].table, column }));
      classes.push({ shared: catalog.classOf(columns), members });
    }
    const fanouts = positions.map((own) => this.fanoutToward[own].filter((at, other) => at >= 0 && set & (1 << other)));
    return { positions, size: this.shapes.size(set), classes, fanouts };
  }
}
