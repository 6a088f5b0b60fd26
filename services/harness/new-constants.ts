/** Gives a statement new constants, drawn from the rows of the tables that it filters. */
import type { A_Const, A_Expr, Node, RangeVar } from 'libpg-query';
import pg from 'pg';
import { builtinName, namesOf, parseStatements, walk } from '../query/sql/syntax.js';
import { quoteText } from '../query/sql/write.js';
import type { Random } from '../support/random.js';

const SAMPLE_ROWS = 5000;
/** A bound moves past at most this share of its column's rows, so a wide range stays wide and a narrow one narrow. */
const MOST_SHIFT = 0.25;
const LITERAL = /^(?:[eE]'(?:\\.|''|[^'\\])*'|'(?:''|[^'])*'|-?\s*[\d.]+(?:[eE][+-]?\d+)?)/;
const AS_TEXT = { getTypeParser: () => (text: string) => text };

type Row = Readonly<Record<string, string | null>>;

interface Filter {
  readonly kind: 'value' | 'bound' | 'pattern';
  readonly alias: string;
  readonly rows: readonly Row[];
  readonly column: string;
  readonly constants: readonly A_Const[];
}

/** A constant, perhaps under a cast. NULL and booleans are left as they are. */
function constantOf(node?: Node): A_Const | undefined {
  if (node && 'TypeCast' in node) return constantOf(node.TypeCast.arg);
  const constant = node && 'A_Const' in node ? node.A_Const : undefined;
  return constant?.ival || constant?.fval || constant?.sval ? constant : undefined;
}

function textOf({ ival, fval, sval }: A_Const): string {
  return sval ? (sval.sval ?? '') : (fval?.fval ?? String(ival?.ival ?? 0));
}

function kindOf({ kind, name }: A_Expr): Filter['kind'] | undefined {
  if (kind === 'AEXPR_LIKE' || kind === 'AEXPR_ILIKE') return 'pattern';
  if (kind === 'AEXPR_BETWEEN' || /^[<>]=?$/.test(builtinName(name))) return 'bound';
  return kind === 'AEXPR_IN' || (kind === 'AEXPR_OP' && /^(=|<>)$/.test(builtinName(name))) ? 'value' : undefined;
}

/** Dates print year first, and so sort as text. */
function compare(a: string, b: string): number {
  const difference = Number(a) - Number(b);
  return Number.isNaN(difference) ? Number(a > b) - Number(a < b) : difference;
}

/** The value some rows away from `bound`. `shift` is from -1 to 1. */
function shifted(sorted: readonly string[], bound: string, shift: number): string {
  const below = sorted.filter((value) => compare(value, bound) < 0).length;
  const equal = sorted.filter((value) => compare(value, bound) === 0).length;
  const rank = below + equal / 2;
  // Near either end the steps are shorter, or half of all bounds there would become the least or the greatest value.
  const room = Math.max(Math.min(rank, sorted.length - rank), MOST_SHIFT ** 2 * sorted.length);
  const step = shift * Math.min(MOST_SHIFT * sorted.length, room);
  // A step past either end comes back from it.
  const last = sorted.length - 1;
  return sorted[Math.max(0, last - Math.abs(last - Math.abs(Math.round(rank + step))))];
}

/** `%Sox` becomes the last word of the value, `New%` the first, and `%York%` any. */
function patternLike(pattern: string, value: string, random: Random): string {
  const [, before, text, after] = /^(%?)([^%_\\]+)(%?)$/.exec(pattern) ?? [];
  const words = value.match(/[\p{L}\d]+/gu);
  if (!text || !words || !(before || after)) return pattern;
  return before + (before && after ? random.pick(words) : before ? words[words.length - 1] : words[0]) + after;
}

function remembered<K, T>(map: Map<K, T>, key: K, make: () => T): T {
  return map.get(key) ?? (map.set(key, make()).get(key) as T);
}

export class ConstantSource {
  /** The sorted values of each sample's columns. */
  private readonly columns = new Map<readonly Row[], Map<string, string[]>>();
  private readonly samples = new Map<string, readonly Row[]>();

  constructor(
    private readonly client: pg.Client,
    private readonly random: Random,
  ) {}

  /** The same rows on every machine, whatever their order on disk. Empty for a name that is no table, as a CTE's. */
  private async sample({ schemaname, relname = '' }: RangeVar): Promise<readonly Row[]> {
    const name = [...(schemaname ? [schemaname] : []), relname].map(pg.escapeIdentifier).join('.');
    if (!this.samples.has(name)) {
      const { rows: found } = await this.client.query('SELECT FROM to_regclass($1) r WHERE r IS NOT NULL', [name]);
      const text = `SELECT * FROM ${name} t ORDER BY md5(ROW(t.*)::text) COLLATE "C" LIMIT ${SAMPLE_ROWS}`;
      this.samples.set(name, found.length > 0 ? (await this.client.query({ text, types: AS_TEXT })).rows : []);
    }
    return this.samples.get(name) ?? [];
  }

  private async filtersOf(sql: string): Promise<Filter[]> {
    const [ranges, clauses]: [RangeVar[], A_Expr[]] = [[], []];
    walk(parseStatements(sql), (node) => {
      if ('RangeVar' in node) ranges.push(node.RangeVar);
      if ('relation' in node) ranges.push(node.relation as RangeVar);
      if ('A_Expr' in node) clauses.push(node.A_Expr);
      return true;
    });
    const tables: Pick<Filter, 'alias' | 'rows'>[] = [];
    for (const range of ranges) {
      tables.push({ alias: range.alias?.aliasname ?? range.relname ?? '', rows: await this.sample(range) });
    }
    return clauses.flatMap((clause) => {
      const { lexpr, rexpr } = clause;
      const kind = kindOf(clause);
      const constants = (rexpr && 'List' in rexpr ? (rexpr.List.items ?? []) : [rexpr]).map(constantOf);
      if (!kind || !lexpr || !('ColumnRef' in lexpr) || !constants.every((one) => one !== undefined)) return [];
      const [column = '', alias] = namesOf(lexpr.ColumnRef.fields).reverse();
      const table = tables.find((one) => one.alias === (alias ?? one.alias) && column in (one.rows[0] ?? {}));
      return table ? [{ kind, ...table, column, constants }] : [];
    });
  }

  /**
   * Filters keep what ties them together. One table's equalities take their values from one row, so that a state still
   * lies in its country. The bounds of one column move the same way, and equal constants of one column name stay equal.
   */
  async vary(sql: string): Promise<string> {
    const { random } = this;
    const filters = await this.filtersOf(sql);
    const [rowOf, shiftOf, valueFor] = [new Map<string, Row>(), new Map<string, number>(), new Map<string, string>()];
    const edits = filters.flatMap(({ kind, alias, rows, column, constants }) => {
      const values = remembered(
        remembered(this.columns, rows, () => new Map<string, string[]>()),
        column,
        () => rows.flatMap((row) => row[column] ?? []).sort(compare),
      );
      const draw = (old: string, place: number): string => {
        const shift = remembered(shiftOf, column, () => 2 * random.next() - 1);
        if (kind === 'bound') return shifted(values, old, shift);
        const own = place === 0 ? remembered(rowOf, alias, () => random.pick(rows))[column] : null;
        const value = own ?? random.pick(values);
        return kind === 'pattern' ? patternLike(old, value, random) : value;
      };
      return (values.length > 0 ? constants : []).map((constant, place) => {
        const old = textOf(constant);
        const value = remembered(valueFor, JSON.stringify([kind, column, old]), () => draw(old, place));
        const isBare = !constant.sval && Number.isFinite(Number(value));
        return { at: constant.location ?? 0, text: isBare ? value.replace(/^-/, ' -') : quoteText(value) };
      });
    });
    // The parser gives places in bytes.
    let bytes = Buffer.from(sql);
    for (const { at, text } of edits.sort((a, b) => b.at - a.at)) {
      const rest = bytes.subarray(at).toString();
      bytes = Buffer.concat([bytes.subarray(0, at), Buffer.from(rest.replace(LITERAL, () => text))]);
    }
    return bytes.toString();
  }
}
