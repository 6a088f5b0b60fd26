/** Reads what a block's joins need of its tables. PostgreSQL applies the filters, so any filter will do. */
import pg from 'pg';
import { equivalenceClasses } from '../../../query/block.js';
import type { ColumnRef, Query, TableRef, TableSet } from '../../../query/query.js';
import { tablesIn } from '../../../query/query.js';
import type { Column, Table } from '../../../query/schema.js';
import { columnToSql, predicateToSql, tableToSql } from '../../../query/to-sql.js';
import { RowcastError } from '../../../support/errors.js';
import { attempt } from '../../../trainer/database/connection.js';
import type { Clause, Operand } from './clauses.js';
import { operandsOf, splitCondition } from './clauses.js';
import type { Field, JoinCondition, JoinGraph, JoinKey } from './join-graph.js';
import { Memo } from './memo.js';
import type { Cells, Packing } from './packing.js';
import { aggregateSql, equalityPacking, flagPacking, orderPacking, rankTogether, Unpacker } from './packing.js';

/** A table's columns arrive as one reply, which takes about 20 bytes a cell while it is read. */
const MAX_TABLE_CELLS = 48_000_000;
/** Tables that were read are kept for other blocks with the same filters, up to this size in all. */
const KEPT_BYTES = 384 * 2 ** 20;

const { INT2, INT4, INT8, NUMERIC, FLOAT4, DATE } = pg.types.builtins;
/** The types whose constants need a cast to keep their value. */
const CONSTANT_TYPES: Readonly<Record<number, Partial<Column>>> = {
  [INT2]: { type: 'integer' },
  [INT4]: { type: 'integer' },
  [INT8]: { type: 'integer' },
  [NUMERIC]: { type: 'numeric' },
  [FLOAT4]: { type: 'float', singlePrecision: true },
  [DATE]: { type: 'date' },
};

/** An expression of one table, and how it is sent. */
interface Packed extends Packing {
  readonly table: number;
}

interface ReadTable {
  readonly rows: number;
  /** By the packed expression. */
  readonly columns: ReadonlyMap<string, Cells>;
}

/** A clause before it is typed. A class of equal columns has several `operands`. */
type Wanted = { readonly tables: TableSet; readonly on?: number } & (
  | { readonly operands: readonly Operand[] }
  | { readonly clause: Clause<Operand> | undefined }
);

function clausesOf(query: Query): Wanted[] {
  const aliases = query.tables.map(({ alias }) => alias);
  const key = (members: readonly ColumnRef[], on?: number): Wanted => ({
    tables: members.reduce((set, { table }) => set | (1 << table), 0),
    operands: members.map(({ table, column }) => ({ table, sql: columnToSql(aliases[table], column) })),
    on,
  });
  return [
    ...equivalenceClasses(query.joins.filter(({ on }) => on === undefined)).map((members) => key(members)),
    ...query.joins.filter(({ on }) => on !== undefined).map(({ left, right, on }) => key([left, right], on)),
    ...(query.conditions ?? []).map(({ tables, sql, on }): Wanted => {
      const clause = sql === undefined ? undefined : splitCondition(sql, aliases);
      const isKey = clause?.kind === 'compare' && clause.op === '=' && tablesIn(tables).length === 2;
      return isKey ? { tables, on, operands: operandsOf(clause) } : { tables, on, clause };
    }),
  ];
}

export class BlockReader {
  private readonly kept = new Memo(KEPT_BYTES);
  private readonly types = new Map<string, readonly pg.FieldDef[]>();
  private readonly unpacker = new Unpacker();
  private isTextExact?: boolean;

  /** `client` must be inside a snapshot. `run` runs a statement that may take long, or gives the error that it met. */
  constructor(
    private readonly client: pg.Client,
    private readonly run: (sql: string) => Promise<unknown[] | Error>,
  ) {}

  /** Empty if the server refuses the expression. A domain is described as its base type. */
  private async describe(ref: TableRef, expression: string): Promise<readonly pg.FieldDef[]> {
    const text = `SELECT ${expression} FROM ${tableToSql(ref, ref.alias)} WHERE false`;
    if (!this.types.has(text)) {
      const result = await attempt(this.client, () =>
        this.client.query({ text, queryMode: 'extended' } as pg.QueryConfig),
      );
      this.types.set(text, result instanceof Error ? [] : result.fields);
    }
    return this.types.get(text) as pg.FieldDef[];
  }

  /** Undefined unless the operands' values can all be compared with each other in memory. */
  private async pack(query: Query, operands: readonly Operand[], isOrdering: boolean): Promise<Packed[] | undefined> {
    this.isTextExact ??=
      (await this.client.query('SELECT FROM pg_collation WHERE NOT collisdeterministic')).rowCount === 0;
    const packed: Packed[] = [];
    for (const { table, sql } of operands) {
      const type = (await this.describe(query.tables[table], sql))[0]?.dataTypeID;
      const packing = isOrdering ? orderPacking(sql, type) : equalityPacking(sql, type, this.isTextExact);
      if (!packing || packing.family !== (packed[0] ?? packing).family) return undefined;
      packed.push({ ...packing, table });
    }
    return packed;
  }

  private async packClause(query: Query, clause: Clause<Operand>): Promise<Clause<Packed> | undefined> {
    if (clause.kind === 'flag')
      return { kind: 'flag', operand: { ...clause.operand, ...flagPacking(clause.operand.sql) } };
    if (clause.kind === 'compare') {
      const sides = await this.pack(query, operandsOf(clause), clause.op !== '=' && clause.op !== '<>');
      return sides && { ...clause, left: sides[0], right: sides[1] };
    }
    const args = [];
    for (const arg of clause.args) args.push(await this.packClause(query, arg));
    return args.every((arg) => arg !== undefined) ? { kind: clause.kind, args } : undefined;
  }

  /** Undefined where a filter has no text. */
  private async filtersOf(ref: TableRef): Promise<string[] | undefined> {
    const columns = (await this.describe(ref, '*')).map(({ name, dataTypeID }) => ({
      name,
      ...CONSTANT_TYPES[dataTypeID],
    }));
    try {
      return ref.filters.map(({ predicate, sql }) =>
        sql ? `(${sql})` : predicateToSql(predicate, ref.alias, { columns } as unknown as Table),
      );
    } catch (error) {
      if (error instanceof RowcastError) return undefined;
      throw error;
    }
  }

  /** Undefined if the table is too large, or if the server refuses the statement. */
  private async readTable(
    ref: TableRef,
    implied: string[],
    wanted: readonly Packing[],
  ): Promise<ReadTable | undefined> {
    const filters = await this.filtersOf(ref);
    if (!filters) return undefined;
    const source = `${tableToSql(ref, ref.alias)} WHERE ${[...filters, ...implied].join(' AND ') || 'true'}`;
    const earlier = this.kept.get<ReadTable>(source);
    if (earlier && wanted.every(({ sql }) => earlier.columns.has(sql))) return earlier;
    const packings = [...new Map(wanted.map((packing) => [packing.sql, packing])).values()];
    const maxRows = packings.length > 0 ? Math.floor(MAX_TABLE_CELLS / Math.max(packings.length, 2)) : Infinity;
    const items = packings.map((packing, i) => `, count(c${i}), ${aggregateSql(packing, `c${i}`)}`).join('');
    const values = packings.map(({ sql }, i) => `${sql} AS c${i}`);
    const limit = packings.length > 0 ? ` LIMIT ${maxRows + 1}` : '';
    const reply = await this.run(`SELECT count(*)${items} FROM (SELECT ${values} FROM ${source}${limit}) passed`);
    if (reply instanceof Error || Number(reply[0]) > maxRows) return undefined;
    const rows = Number(reply[0]);
    const columns = new Map<string, Cells>();
    for (const [i, packing] of packings.entries()) {
      const cells = this.unpacker.unpack(packing, String(reply[2 * i + 2] ?? ''), rows - Number(reply[2 * i + 1]));
      if (!cells) return undefined;
      columns.set(packing.sql, cells);
    }
    return this.kept.set(source, { rows, columns });
  }

  /** Reads the tables in `needed`. What cannot be read spoils only the sub-plans that have it. */
  async read(query: Query, needed: TableSet): Promise<JoinGraph> {
    const unread: TableSet[] = [];
    const keys: { on?: number; operands: Packed[] }[] = [];
    const conditions: { on?: number; tables: TableSet; clause: Clause<Packed> }[] = [];
    const implied = query.tables.map((): string[] => []);
    for (const wanted of clausesOf(query)) {
      if ('clause' in wanted) {
        const clause = wanted.clause && (await this.packClause(query, wanted.clause));
        if (clause) conditions.push({ ...wanted, clause });
        else unread.push(wanted.tables);
        continue;
      }
      for (const operand of wanted.operands) {
        const first = wanted.operands.find(({ table }) => table === operand.table) as Operand;
        if (first !== operand) implied[operand.table].push(`${first.sql} = ${operand.sql}`);
      }
      const operands = await this.pack(query, wanted.operands, false);
      const members = tablesIn(wanted.tables);
      if (operands) keys.push({ on: wanted.on, operands });
      else unread.push(...members.flatMap((a) => members.filter((b) => b > a).map((b) => (1 << a) | (1 << b))));
    }
    const all = [
      ...keys.flatMap(({ operands }) => operands),
      ...conditions.flatMap(({ clause }) => operandsOf(clause)),
    ];
    const tables: (ReadTable | undefined)[] = [];
    for (const [at, ref] of query.tables.entries()) {
      const own = all.filter(({ table }) => table === at);
      tables.push(needed & (1 << at) ? await this.readTable(ref, implied[at], own) : undefined);
      if (!tables[at]) unread.push(1 << at);
    }
    return { ...bind(tables, keys, conditions), specialJoins: query.specialJoins ?? [], unread };
  }
}

/** Puts the cells that were read in place of the expressions. */
function bind(
  tables: readonly (ReadTable | undefined)[],
  keys: readonly { on?: number; operands: readonly Packed[] }[],
  conditions: readonly { on?: number; tables: TableSet; clause: Clause<Packed> }[],
): Pick<JoinGraph, 'sizes' | 'keys' | 'conditions'> {
  let id = 0;
  const cellsOf = ({ table, sql }: Packed): Cells => tables[table]?.columns.get(sql) ?? new Int32Array(0);
  const field = (packed: Packed, cells = cellsOf(packed)): Field => ({
    id: id++,
    table: packed.table,
    cells: cells as Int32Array,
  });
  const bindClause = (clause: Clause<Packed>): Clause<Field> => {
    if (clause.kind === 'flag') return { kind: 'flag', operand: field(clause.operand) };
    if (clause.kind !== 'compare') return { kind: clause.kind, args: clause.args.map(bindClause) };
    const sides = operandsOf(clause).map(cellsOf);
    const [left, right] = clause.op === '=' || clause.op === '<>' ? sides : rankTogether(sides);
    return { ...clause, left: field(clause.left, left), right: field(clause.right, right) };
  };
  return {
    sizes: tables.map((table) => table?.rows ?? 0),
    keys: keys.map(({ on, operands }): JoinKey => ({ id: id++, on, fields: operands.map((packed) => field(packed)) })),
    conditions: conditions.map((one): JoinCondition => ({ ...one, id: id++, clause: bindClause(one.clause) })),
  };
}
