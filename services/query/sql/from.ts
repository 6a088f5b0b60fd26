/** The items of a FROM clause: tables, joins, and the subqueries and CTEs that can be merged into it. */
import type { Alias, JoinExpr, Node, RangeVar } from 'libpg-query';
import { findTable } from '../schema.js';
import type { Expression, Source } from './expression.js';
import { becomesNull, compare } from './expression.js';
import type { JoinTree } from './join-tree.js';
import { detach, sourcesOf } from './join-tree.js';
import { conjunctsOf, normalize } from './normalize.js';
import type { Output, Relation, Scope } from './scope.js';
import { findOutput, innerScope, outwardFrom, suggest } from './scope.js';
import { obstacleIn } from './shape.js';
import { bindSelect } from './statement.js';
import { namesOf } from './syntax.js';
import { bindClauses } from './where.js';

export interface FromItem {
  readonly tree: JoinTree;
  readonly named: readonly Relation[];
  readonly relation: Relation;
}

/** Where in the FROM clause an item stands. */
interface Place {
  readonly scope: Scope;
  /** The items that a LATERAL subquery may read. */
  readonly before: readonly FromItem[];
  /** An outer join may replace the item's rows with NULLs. */
  readonly nullable: boolean;
}

export function scopeOver(items: readonly FromItem[], parent: Scope): Scope {
  const visible = items.map((item) => item.relation);
  return innerScope(parent, { named: items.flatMap((item) => item.named), visible });
}

function aliased(tree: JoinTree, relation: Relation, alias: Alias | undefined): FromItem {
  const names = namesOf(alias?.colnames);
  const outputs = relation.outputs.map((output, i) => (names[i] ? { ...output, name: names[i] } : output));
  const renamed = alias ? { alias: alias.aliasname, outputs, open: relation.open } : relation;
  return { tree, named: [renamed], relation: renamed };
}

function uncovered(alias: string, problem: string): FromItem {
  const source: Source = { alias, problem };
  return aliased({ kind: 'source', source }, { alias, outputs: [], open: [source] }, undefined);
}

/** A subquery's constant is NULL in the rows that an outer join adds, so it belongs to the subquery's tables. */
function nulledWith(sources: readonly Source[], output: Output): Output {
  const value = (): Expression => {
    const inner = output.value();
    if (becomesNull(inner, (column) => sources.includes(column.source))) return inner;
    return { kind: 'opaque', strict: true, args: sources.map((source) => ({ kind: 'column', source, name: '' })) };
  };
  return { name: output.name, value };
}

function bindSubquery(node: Node | undefined, alias: Alias, scope: Scope, nullable: boolean): FromItem {
  const name = alias.aliasname ?? 'subquery';
  const refuse = (why: string): FromItem =>
    uncovered(name, `"${name}" ${why}, so its rows cannot be estimated. Estimate its own FROM and WHERE instead`);
  if (!node || !('SelectStmt' in node)) return refuse('changes data');
  const obstacle = obstacleIn(node.SelectStmt, 'rows');
  if (obstacle) return refuse(`has ${obstacle}`);
  const { tree, relation } = bindSelect(node.SelectStmt, scope);
  const sources = sourcesOf(tree);
  if (!detach(tree) || (nullable && sources.length === 0)) return refuse('cannot be merged into the join around it');
  const outputs = relation.outputs.map((output) => (nullable ? nulledWith(sources, output) : output));
  return aliased(tree, { outputs, open: relation.open }, alias);
}

function bindName({ relname: name = '', schemaname, alias }: RangeVar, { scope, nullable }: Place): FromItem {
  const shown = alias?.aliasname ?? name;
  for (const { cte, parent } of schemaname ? [] : outwardFrom(scope)) {
    if (cte?.definition.ctename !== name) continue;
    if (cte.recursive) return uncovered(shown, `"${name}" is recursive, so its rows cannot be estimated`);
    const { ctequery, aliascolnames } = cte.definition;
    const item = bindSubquery(ctequery, { aliasname: name, colnames: aliascolnames }, parent as Scope, nullable);
    return aliased(item.tree, item.relation, alias);
  }
  const { schema } = scope.context;
  const table = schema.tables[findTable(schema, name, schemaname)];
  if (!table) {
    const elsewhere = schema.tables.find((other) => other.name === name);
    const names = schema.tables.map((other) => other.name);
    const fix = elsewhere
      ? `Did you mean "${elsewhere.schema}"."${name}"?`
      : suggest(name, names, 'Write a view out as its query, or train again with this table');
    return uncovered(shown, `table "${schemaname ? `${schemaname}.` : ''}${name}" is not in the model. ${fix}`);
  }
  const source: Source = { alias: shown, table };
  const outputs = table.columns.map(
    (column): Output => ({ name: column.name, value: () => ({ kind: 'column', source, name: column.name, column }) }),
  );
  const relation = { alias: name, schema: table.schema, outputs, open: table.hiddenColumns ? [source] : [] };
  return aliased({ kind: 'source', source }, relation, alias);
}

function bindJoin(join: JoinExpr, place: Place): FromItem {
  const type = join.jointype;
  const kind = type === 'JOIN_INNER' ? 'inner' : type === 'JOIN_FULL' ? 'full' : 'left';
  const isNullable = (by: typeof type): boolean => place.nullable || kind === 'full' || type === by;
  const left = bindFromItem(join.larg as Node, { ...place, nullable: isNullable('JOIN_RIGHT') });
  const before = [...place.before, left];
  const right = bindFromItem(join.rarg as Node, { ...place, before, nullable: isNullable('JOIN_LEFT') });

  const outputNames = (item: FromItem): string[] => item.relation.outputs.map((output) => output.name);
  const shared = join.isNatural
    ? outputNames(left).filter((name) => outputNames(right).includes(name))
    : (namesOf(join.usingClause) as string[]);
  const pairs = shared.map((name) =>
    [left, right].map((item) => findOutput([[item.relation]], name, place.scope.lenient)),
  );
  const merged = pairs.map((args, i): Output => {
    const either: Expression = { kind: 'opaque', args, write: (sql) => `COALESCE(${sql.join(', ')})` };
    return { name: shared[i], value: () => (kind === 'full' ? either : args[type === 'JOIN_RIGHT' ? 1 : 0]) };
  });
  const rest = [left, right].flatMap((item) => item.relation.outputs.filter(({ name }) => !shared.includes(name)));
  const relation = { outputs: [...merged, ...rest], open: [...left.relation.open, ...right.relation.open] };

  const sides = type === 'JOIN_RIGHT' ? [right.tree, left.tree] : [left.tree, right.tree];
  const clauses = pairs.flatMap(([a, b]) => conjunctsOf(normalize(compare(a, '=', b))));
  const tree = bindClauses({ kind, sides, clauses }, join.quals, scopeOver([left, right], place.scope));
  if (join.alias) return aliased(tree, relation, join.alias);
  const using = join.join_using_alias ? [{ alias: join.join_using_alias.aliasname, outputs: merged, open: [] }] : [];
  return { tree, named: [...left.named, ...right.named, ...using], relation };
}

function bindFromItem(node: Node, place: Place): FromItem {
  place.scope.context.countFromItem();
  return place.scope.context.step(() => {
    if ('RangeVar' in node) return bindName(node.RangeVar, place);
    if ('JoinExpr' in node) return bindJoin(node.JoinExpr, place);
    if ('RangeSubselect' in node) {
      const { subquery, alias = {}, lateral } = node.RangeSubselect;
      return bindSubquery(
        subquery,
        alias,
        lateral ? scopeOver(place.before, place.scope) : place.scope,
        place.nullable,
      );
    }
    const { alias } = Object.values(node)[0] as { alias?: Alias };
    const what = 'RangeTableSample' in node ? 'a TABLESAMPLE' : 'a function in FROM';
    return uncovered(alias?.aliasname ?? '', `the rows of ${what} cannot be estimated`);
  });
}

export function bindFrom(nodes: readonly Node[], scope: Scope): FromItem[] {
  const before: FromItem[] = [];
  for (const node of nodes) before.push(bindFromItem(node, { scope, before, nullable: false }));
  return before;
}
