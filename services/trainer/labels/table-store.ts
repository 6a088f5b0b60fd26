/** Decides which columns are held in memory, within a fixed budget. */
import type pg from 'pg';
import { HeldTable } from '../../models/exact/held-table.js';
import type { Block } from '../../query/block.js';
import { canEvaluate } from '../../query/match.js';
import type { Predicate } from '../../query/query.js';
import { columnsOf } from '../../query/query.js';
import type { Column, Schema, Table } from '../../query/schema.js';
import { findColumn } from '../../query/schema.js';
import { areComparable } from '../../query/values.js';
import { isFixedWidth, readColumns } from './read-columns.js';

/** A table's columns arrive as one reply, which takes about 30 bytes a cell while it is read. */
const MAX_TABLE_CELLS = 32_000_000;
/** A table this small is read with all its fixed-width columns, so that it is seldom read again. */
const EAGER_CELLS = 4_000_000;
const ASCII = /^[ -~]*$/;

/** Whether only the server knows the answer: its collation orders text and folds case beyond ASCII. */
function needsCollation(table: Table, predicate: Predicate): boolean {
  switch (predicate.kind) {
    case 'and':
    case 'or':
      return predicate.args.some((arg) => needsCollation(table, arg));
    case 'not':
      return needsCollation(table, predicate.arg);
    case 'like':
      return predicate.ignoreCase && !ASCII.test(predicate.pattern);
    case 'compare':
    case 'columns': {
      const isOrdering = predicate.op !== '=' && predicate.op !== '<>';
      return isOrdering && columnsOf(predicate).some((name) => findColumn(table, name)?.locale !== undefined);
    }
    default:
      return false;
  }
}

/** The columns that the block reads of its table `at`; undefined when memory could not give the exact answer. */
function columnsNeeded(schema: Schema, block: Block, at: number): string[] | undefined {
  const { table, filters } = block.tables[at];
  if (
    !filters.every((each) => canEvaluate(schema.tables[table], each) && !needsCollation(schema.tables[table], each))
  ) {
    return undefined;
  }
  const names = filters.flatMap(columnsOf);
  for (const members of block.classes) {
    const own = members.filter((member) => member.table === at);
    if (own.length === 0) continue;
    const columns = members.map((member) => findColumn(schema.tables[block.tables[member.table].table], member.column));
    if (!columns.every((column) => column && areComparable(column, columns[0] as Column))) return undefined;
    names.push(...own.map((member) => member.column));
  }
  return names;
}

export class TableStore {
  private readonly held = new Map<number, HeldTable>();
  private readonly refused = new Set<string>();

  constructor(
    private readonly client: pg.Client,
    private readonly schema: Schema,
    private readonly maxCells: number,
  ) {}

  /** Reads, once for each table, whatever the blocks need and the budget allows. */
  async load(blocks: readonly Block[]): Promise<void> {
    const wanted = new Map<number, Set<string>>();
    for (const block of blocks) {
      for (const [at, { table }] of block.tables.entries()) {
        const names = columnsNeeded(this.schema, block, at);
        if (names) wanted.set(table, new Set([...(wanted.get(table) ?? []), ...names]));
      }
    }
    for (const [table, names] of wanted) if (!this.holding(table, [...names])) await this.read(table, names);
  }

  /** For each of the block's tables, its rows, or undefined where PostgreSQL must count. */
  tablesOf(block: Block): (HeldTable | undefined)[] {
    return block.tables.map(({ table }, at) => {
      const names = columnsNeeded(this.schema, block, at);
      return names && this.holding(table, names);
    });
  }

  holding(table: number, names: readonly string[]): HeldTable | undefined {
    const held = this.held.get(table);
    return names.every((name) => held?.data.columns.has(name)) ? held : undefined;
  }

  private async read(index: number, names: ReadonlySet<string>): Promise<void> {
    const table = this.schema.tables[index];
    const isEager = table.rows * table.columns.length <= EAGER_CELLS;
    const earlier = this.held.get(index)?.data.columns;
    const columns = table.columns.filter(
      (column) => names.has(column.name) || earlier?.has(column.name) || (isEager && isFixedWidth(column)),
    );
    let room = this.maxCells;
    for (const [other, { data }] of this.held) if (other !== index) room -= data.rows * (data.columns.size + 1);
    const maxRows = Math.min(room, MAX_TABLE_CELLS) / (columns.length + 1);
    const request = [index, ...columns.map((column) => column.number)].join();
    if (table.rows > maxRows || this.refused.has(request)) return;
    const data = await readColumns(this.client, table, columns, maxRows);
    if (data) this.held.set(index, new HeldTable(data));
    else this.refused.add(request);
  }
}
