/**
 * Exact counts of star joins from bitsets. Where every other table joins one fact table on a unique key, each range
 * is a set of fact rows, and a count is the size of an intersection. That repays its indexes over thousands of queries.
 */
import type pg from 'pg';
import type { HeldKey, HeldTable } from '../models/exact/held-table.js';
import { translation } from '../models/exact/held-table.js';
import { bitsetKernels } from '../models/kernels/bitsets.js';
import { RangeIndex } from '../models/neural/features/bitsets.js';
import type { Block } from '../query/block.js';
import { subBlock } from '../query/block.js';
import type { Predicate, TableSet } from '../query/query.js';
import { allTables } from '../query/query.js';
import type { Schema } from '../query/schema.js';
import type { ColumnData } from '../query/table-data.js';
import { rankOf } from '../query/table-data.js';
import { isPlainBlock, toBlock } from '../query/to-block.js';
import type { Value } from '../query/values.js';
import { parseValue } from '../query/values.js';
import type { Counter } from '../trainer/labels/counter.js';
import { createCounter } from '../trainer/labels/counter.js';
import { TableStore } from '../trainer/labels/table-store.js';

/** Below this, the ordinary counter is quick enough. */
const FEWEST_FACT_ROWS = 500_000;
const MEMORY_CELLS = 64_000_000;
/** An index takes up to 36 bytes for each fact row. */
const BITSETS_PER_INDEX = 256;
const MOST_INDEXES = 24;

interface Dimension {
  /** Its position in the block. */
  readonly at: number;
  readonly factColumn: string;
  readonly key: string;
}

interface Star {
  readonly fact: number;
  readonly dimensions: readonly Dimension[];
}

function starAround(schema: Schema, block: Block, fact: number): Star | undefined {
  const dimensions: Dimension[] = [];
  for (const members of block.classes) {
    const [own, other] = members[0].table === fact ? members : members.toReversed();
    if (members.length > 2 || own.table !== fact || other.table === fact) return undefined;
    const { uniqueKeys } = schema.tables[block.tables[other.table].table];
    if (!uniqueKeys.some((key) => key.length === 1 && key[0] === other.column)) return undefined;
    dimensions.push({ at: other.table, factColumn: own.column, key: other.column });
  }
  const joinsEachOnce = new Set(dimensions.map(({ at }) => at)).size === dimensions.length;
  return joinsEachOnce && dimensions.length === block.tables.length - 1 ? { fact, dimensions } : undefined;
}

type Comparison = Extract<Predicate, { kind: 'compare' }>;

const isRange = (filter: Predicate): filter is Comparison => filter.kind === 'compare' && filter.op !== '<>';

/** For each fact row, 1 more than its partner's code in the column, or 0 if it has no partner. */
function codesByFactRow(from: HeldKey, to: HeldKey, codeOfRow: (row: number) => number): Uint32Array {
  const byKey = new Uint32Array(to.size);
  for (let row = 0; row < to.ofRow.length; row++) byKey[to.ofRow[row]] = codeOfRow(row) + 1;
  byKey[0] = 0;
  const byOwnKey = translation(from, to).map((number) => byKey[number]);
  return from.ofRow.map((number) => byOwnKey[number]);
}

class StarIndex {
  private readonly indexes = new Map<string, RangeIndex>();
  private scratch = new Int32Array(0);

  count(block: Block, { fact, dimensions }: Star, tables: readonly HeldTable[]): number {
    const { rows } = tables[fact].data;
    const words = Math.ceil(rows / 32);
    if (this.scratch.length !== words) this.scratch = new Int32Array(words);
    const bits = this.scratch.fill(-1);
    if (rows % 32 > 0) bits[words - 1] = ~(-1 << rows);

    /** `offset` is what the index's ranks have over the column's codes. */
    const keepPassing = (at: number, offset: number, indexOf: (data: ColumnData) => RangeIndex): void => {
      for (const { column, op, value } of block.tables[at].filters.filter(isRange)) {
        const data = tables[at].data.columns.get(column) as ColumnData;
        const rank = (inclusive: boolean): number =>
          offset + 1 + rankOf(data, parseValue(data.column, value) as Value, inclusive);
        indexOf(data).keep(bits, op[0] === '<' ? offset + 1 : rank(op === '>'), 'above');
        if (op[0] !== '>') indexOf(data).keep(bits, rank(op !== '<'), 'below');
      }
    };
    const factTable = block.tables[fact].table;
    keepPassing(fact, 0, ({ column, codes, values }) =>
      this.indexOf([factTable, column.name], () => codes, values.length + 1),
    );
    for (const { at, factColumn, key } of dimensions) {
      const join = [factTable, factColumn, block.tables[at].table, key];
      const joined = (codeOfRow: (row: number) => number) => (): Uint32Array =>
        codesByFactRow(tables[fact].key([factColumn]), tables[at].key([key]), codeOfRow);
      keepPassing(at, 1, ({ column, codes, values }) =>
        this.indexOf(
          [...join, column.name],
          joined((row) => codes[row]),
          values.length + 2,
        ),
      );
      // A filter already leaves out the fact rows without a partner.
      if (block.tables[at].filters.length === 0)
        this.indexOf(
          join,
          joined(() => 0),
          2,
        ).keep(bits, 1, 'above');
    }
    return bitsetKernels().count(bits);
  }

  private indexOf(path: readonly unknown[], ranks: () => ArrayLike<number>, size: number): RangeIndex {
    const name = JSON.stringify(path);
    let index = this.indexes.get(name);
    if (index) return index;
    if (this.indexes.size === MOST_INDEXES) this.indexes.clear();
    index = new RangeIndex(ranks(), size, BITSETS_PER_INDEX, bitsetKernels().intersect);
    this.indexes.set(name, index);
    return index;
  }
}

/** A counter that takes the stars of large tables itself, and passes all else to the ordinary one. */
export function createStudyCounter(client: pg.Client, schema: Schema, fewestRows = FEWEST_FACT_ROWS): Counter {
  const ordinary = createCounter(client, schema);
  const store = new TableStore(client, schema, MEMORY_CELLS);
  const index = new StarIndex();
  const isLarge = ({ table }: Block['tables'][number]): boolean => schema.tables[table].rows >= fewestRows;

  function starOf(block: Block): Star | undefined {
    if (!block.tables.every(({ filters }) => filters.every(isRange))) return undefined;
    const stars = block.tables.map((table, at) => (isLarge(table) ? starAround(schema, block, at) : undefined));
    return stars.find((star) => star !== undefined);
  }

  async function count(block: Block): Promise<number> {
    const star = starOf(block);
    if (star && store.tablesOf(block).includes(undefined)) await store.load([block]);
    const tables = star ? store.tablesOf(block) : [];
    return star && !tables.includes(undefined)
      ? index.count(block, star, tables as HeldTable[])
      : ordinary.count(block);
  }

  async function countSubplans(block: Block, sets: readonly TableSet[]): Promise<number[]> {
    if (!starOf(block)) return ordinary.countSubplans(block, sets);
    const counts: number[] = [];
    for (const set of sets) counts.push(await count(subBlock(block, set)));
    return counts;
  }

  return {
    ...ordinary,
    count,
    countSubplans,
    countQuery: (query, set = allTables(query)) =>
      set === allTables(query) && isPlainBlock(schema, query)
        ? count(toBlock(schema, query))
        : ordinary.countQuery(query, set),
    async preload(blocks) {
      await store.load(blocks.filter(starOf));
      await ordinary.preload(blocks.filter((block) => !starOf(block)));
    },
    holds: (table) => ordinary.holds(table) || store.holding(table, []) !== undefined,
  };
}
