/** Plausible values for parameters that have none. Those compared with one table come from one row, as real ones would. */
import type { Node } from 'libpg-query';
import { quoteName } from '../../query/schema.js';
import { builtinName } from '../../query/sql/syntax.js';
import { quoteText } from '../../query/sql/write.js';
import type { Catalog } from '../server/catalog.js';
import { isStored, tableSql } from '../server/catalog.js';
import { OWN_MARK } from '../server/give-way.js';
import type { Sandbox } from '../server/sandbox.js';
import { isSetback } from '../server/sandbox.js';
import type { Block, Source } from '../sql/blocks.js';
import { blocksOf, sourcesRead } from '../sql/blocks.js';
import { bindValues, findAll, parseOne, writeExpression } from '../sql/tree.js';

/** A parameter that takes its value from the rows of a table. */
interface Draw {
  readonly parameter: number;
  readonly source: Source;
  readonly expression: string;
  /** `key` is a key of a JSON column, and `upper` the end of a range. */
  readonly role: 'key' | 'value' | 'lower' | 'upper';
  /** Its place in an IN list. */
  readonly place: number;
}

const SAMPLED_ROWS = 200;
const SAMPLED_PAGES = 100;
/** A range with both ends drawn spans this share of the rows. */
const RANGE_SHARE = 0.05;
const PAGE_OF_ROWS = '20';
const FIRST_ARGUMENTS: Readonly<Record<string, string>> = {
  date_trunc: "'day'",
  date_part: "'year'",
  timezone: "'UTC'",
};
const BY_TYPE: readonly (readonly [RegExp, string])[] = [
  [/\[\]$|^jsonb?$/, "'{}'"],
  [/^boolean/, 'true'],
  [/^interval/, "'1 day'"],
  [/^(?:date|time)/, "'now'"],
  [/^uuid/, "'00000000-0000-0000-0000-000000000000'"],
  [/^(?:text|char|name)/, "'1'"],
];

function parameterOf(node: Node | undefined): number | undefined {
  if (node && 'TypeCast' in node) return parameterOf(node.TypeCast.arg);
  return node && 'ParamRef' in node ? (node.ParamRef.number ?? 1) - 1 : undefined;
}

function drawsIn(block: Block): Draw[] {
  return findAll(Object.values(block.select), 'A_Expr', false).flatMap(({ A_Expr: { kind, name, lexpr, rexpr } }) => {
    if (!lexpr || !rexpr) return [];
    const isFlipped = parameterOf(lexpr) !== undefined;
    const [data, given] = isFlipped ? [rexpr, lexpr] : [lexpr, rexpr];
    const [source, ...others] = sourcesRead(data, block) ?? [];
    if (!source?.table || others.length > 0) return [];
    const list = 'List' in given ? given.List.items : 'A_ArrayExpr' in given ? given.A_ArrayExpr.elements : undefined;
    const operator = builtinName(name);
    return (list ?? [given]).flatMap((item, place): Draw[] => {
      const parameter = parameterOf(item);
      if (parameter === undefined) return [];
      const sql = writeExpression(data);
      const draw = (expression: string, role: Draw['role'] = 'value'): Draw[] => [
        { parameter, source, expression, role, place },
      ];
      if (/^(?:->>?|\?)$/.test(operator)) {
        const keys = `pg_catalog.jsonb_object_keys(CASE pg_catalog.jsonb_typeof(${sql}::jsonb) WHEN 'object' THEN ${sql}::jsonb END)`;
        return draw(`(SELECT ${keys} LIMIT 1)`, 'key');
      }
      if (kind === 'AEXPR_BETWEEN') return draw(sql, place === 0 ? 'lower' : 'upper');
      if (kind === 'AEXPR_LIKE' || kind === 'AEXPR_ILIKE') return draw(`pg_catalog.left(${sql}::text, 5) || '%'`);
      if (kind === 'AEXPR_OP_ANY' || kind === 'AEXPR_OP_ALL')
        return draw(list ? sql : isFlipped ? `(${sql})[1]` : `ARRAY[${sql}]`);
      if (/^[<>]=?$/.test(operator)) return draw(sql, operator.startsWith('>') !== isFlipped ? 'lower' : 'upper');
      return /^(?:=|<>|@>|<@|&&)$/.test(operator) ? draw(list && kind === 'AEXPR_OP' ? `(${sql})[1]` : sql) : [];
    });
  });
}

/** Values for the parameters that no column suggests one for. `types` may be empty. */
function fallbacks(tree: Node, blocks: readonly Block[], types: readonly string[]): string[] {
  const values = types.map(() => 'NULL');
  const set = (node: Node | undefined, value: string | undefined): void => {
    const parameter = parameterOf(node);
    if (parameter !== undefined && value) values[parameter] = value;
  };
  const forType = (type = ''): string => BY_TYPE.find(([pattern]) => pattern.test(type))?.[1] ?? '1';
  for (const node of findAll(tree, 'ParamRef')) set(node, forType(types[parameterOf(node) ?? 0]));
  for (const node of findAll(tree, 'TypeCast'))
    set(node, forType(builtinName(node.TypeCast.typeName?.names).replace(/^bool$/, 'boolean')));
  for (const { FuncCall } of findAll(tree, 'FuncCall')) {
    const name = builtinName(FuncCall.funcname);
    if (Object.hasOwn(FIRST_ARGUMENTS, name)) set(FuncCall.args?.[0], FIRST_ARGUMENTS[name]);
  }
  for (const { select } of blocks) {
    set(select.limitCount, PAGE_OF_ROWS);
    set(select.limitOffset, '0');
  }
  return Array.from(values, (value) => value ?? 'NULL');
}

/** Fills `sets` for the draws of one FROM item. */
async function drawFrom(sandbox: Sandbox, draws: readonly Draw[], sets: string[][], seed: number): Promise<void> {
  const { alias, table } = draws[0].source;
  if (!table) return;
  const cells = draws.flatMap(({ expression, role }) => {
    const sql = bindValues(expression, sets[0]);
    return [`(${sql})::text`, role === 'lower' || role === 'upper' ? `pg_catalog.rank() OVER (ORDER BY ${sql})` : '0'];
  });
  const share = Math.min(100, (100 * SAMPLED_PAGES) / Math.max(table.pages, table.rows / 100, 1));
  const sample = isStored(table)
    ? `TABLESAMPLE SYSTEM (${share}) REPEATABLE (${seed}) ORDER BY pg_catalog.md5(ctid::text)`
    : '';
  const sql = `SELECT ${OWN_MARK} ${cells.join(', ')} FROM (SELECT * FROM ${tableSql(table)} ${sample} LIMIT ${SAMPLED_ROWS}) ${quoteName(alias)}`;
  const all = (await sandbox.transaction((trial) => trial.read(sql))).rows;
  const whole = all.filter((row) => !row.includes(null));
  for (const [at, draw] of draws.entries()) {
    const rows = whole.length > 0 ? whole : all.filter((row) => row[2 * at] !== null);
    if (rows.length === 0) continue;
    const ordered = rows.toSorted((a, b) => Number(a[2 * at + 1]) - Number(b[2 * at + 1]));
    const endsRange =
      draw.role === 'upper' && draws.some((other) => other.role === 'lower' && other.expression === draw.expression);
    for (const [number, values] of sets.entries()) {
      const start = draw.role === 'key' ? 0 : Math.floor(((number + 0.5) * rows.length) / sets.length);
      const own = rows[(start + (draw.role === 'value' ? draw.place : 0)) % rows.length];
      const end = ordered[Math.min(ordered.indexOf(own) + Math.ceil(RANGE_SHARE * rows.length), rows.length - 1)];
      values[draw.parameter] = quoteText((endsRange ? end : own)[2 * at] ?? '');
    }
  }
}

export interface DrawOptions {
  /** As the server inferred them, or empty if it could not. */
  readonly types: readonly string[];
  readonly count: number;
  readonly seed: number;
}

/** `count` lists of values, as SQL. `sql` must be a reading form that is safe to run. */
export async function drawValues(
  sandbox: Sandbox,
  catalog: Catalog,
  sql: string,
  options: DrawOptions,
): Promise<string[][]> {
  const tree = parseOne(sql);
  const blocks = blocksOf(tree, catalog);
  const defaults = fallbacks(tree, blocks, options.types);
  const sets = Array.from({ length: options.count }, () => [...defaults]);
  const draws = blocks.flatMap(drawsIn);
  // The keys come first, since `payload ->> $1 = $2` needs $1 to draw $2.
  for (const stage of [draws.filter(({ role }) => role === 'key'), draws.filter(({ role }) => role !== 'key')]) {
    for (const source of new Set(stage.map((draw) => draw.source))) {
      const own = stage.filter((draw) => draw.source === source);
      await drawFrom(sandbox, own, sets, options.seed).catch((error) => {
        if (!isSetback(error)) throw error;
      });
    }
  }
  return sets;
}
