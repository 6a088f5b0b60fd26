/** Places each clause of a join tree where PostgreSQL would: on a table, on a join, or after an outer join. */
import type { ColumnRef, Condition, Equality, Filter, Query, SpecialJoin, TableSet } from '../query.js';
import { lowestTable } from '../query.js';
import type { Table } from '../schema.js';
import type { Expression, Source } from './expression.js';
import { sourcesIn } from './expression.js';
import type { JoinTree } from './join-tree.js';
import { isWithin, sourcesOf } from './join-tree.js';
import { toPredicate } from './predicate.js';
import { conjunctSelectivities, defaultSelectivity } from './selectivity.js';
import { writeExpression } from './write.js';

/** Merged subqueries may repeat an alias. Later ones get a number, as in EXPLAIN. */
function uniqueAliases(sources: readonly Source[]): string[] {
  const aliases = sources.map((source) => source.alias);
  for (const [i, { alias }] of sources.entries()) {
    if (aliases.indexOf(alias) === i) continue;
    let number = 1;
    while (aliases.includes(`${alias}_${number}`)) number++;
    aliases[i] = `${alias}_${number}`;
  }
  return aliases;
}

const nullableSides = (join: SpecialJoin): TableSet =>
  join.kind === 'full' ? join.left | join.right : join.kind === 'left' ? join.right : 0;

/** With the tables of each outer join that may have put NULLs in them, and so must come first. */
function afterOuterJoins(tables: TableSet, below: readonly SpecialJoin[]): TableSet {
  const widened = below.reduce((set, join) => (set & nullableSides(join) ? set | join.left | join.right : set), tables);
  return widened === tables ? tables : afterOuterJoins(widened, below);
}

class Distribution {
  readonly #sources: readonly Source[];
  readonly #aliases: readonly string[];
  readonly #timeZone: string;
  readonly #restrictions: Expression[][];
  readonly #joins: Equality[] = [];
  readonly #conditions: Condition[] = [];
  readonly #specialJoins: SpecialJoin[] = [];

  constructor(sources: readonly Source[], timeZone: string) {
    this.#sources = sources;
    this.#aliases = uniqueAliases(sources);
    this.#timeZone = timeZone;
    this.#restrictions = sources.map(() => []);
  }

  #setOf(sources: readonly Source[]): TableSet {
    return this.#sources.reduce((set, source, i) => (sources.includes(source) ? set | (1 << i) : set), 0);
  }

  #sqlOf(clause: Expression): { sql?: string } {
    const sql = writeExpression(clause, (source) => this.#aliases[this.#sources.indexOf(source)]);
    return sql === undefined ? {} : { sql };
  }

  #equalityOf(clause: Expression): Equality | undefined {
    if (clause.kind !== 'compare' || clause.op !== '=') return undefined;
    const [left, right] = clause.args.map((arg): ColumnRef | undefined =>
      arg.kind === 'column' ? { table: this.#sources.indexOf(arg.source), column: arg.name } : undefined,
    );
    return left && right && left.table !== right.table ? { left, right } : undefined;
  }

  #addCondition(clause: Expression, tables: TableSet, on?: { on: number }): void {
    this.#conditions.push({ tables, selectivity: defaultSelectivity(clause), ...on, ...this.#sqlOf(clause) });
  }

  /** A clause that filters the rows of `tables`, inside which the special joins `below` are made. */
  #restrict(clause: Expression, tables: TableSet, below: readonly SpecialJoin[]): void {
    const preserved = below.reduce((set, join) => set & ~join.right & ~nullableSides(join), tables) || tables;
    const named = this.#setOf(sourcesIn(clause)) || preserved & -preserved;
    const needed = afterOuterJoins(named, below);
    const isDelayed = below.some((join) => named & nullableSides(join));
    const equality = isDelayed ? undefined : this.#equalityOf(clause);
    if (equality) this.#joins.push(equality);
    else if (needed & (needed - 1)) this.#addCondition(clause, needed);
    else if (needed) this.#restrictions[lowestTable(needed)].push(clause);
  }

  /** Returns the special joins inside the tree. The clauses of a subquery without tables fall on `enclosing`. */
  add(tree: JoinTree, enclosing: TableSet): SpecialJoin[] {
    if (tree.kind === 'source') return [];
    const all = this.#setOf(sourcesOf(tree)) || enclosing;
    const inside = tree.sides.map((side) => this.add(side, all));
    const below = inside.flat();
    const clauses = tree.clauses.filter((clause) => isWithin(clause, this.#sources));
    const [left, right] = tree.sides.map((side) => this.#setOf(sourcesOf(side)));
    if (tree.kind === 'inner' || !left || !right) {
      for (const clause of tree.kind === 'inner' ? clauses : []) this.#restrict(clause, all, below);
      return below;
    }
    const on = { on: this.#specialJoins.length };
    let joined = 0;
    for (const clause of clauses) {
      const named = this.#setOf(sourcesIn(clause));
      if (tree.kind !== 'full' && !(named & left)) this.#restrict(clause, right, inside[1]);
      else if (tree.kind === 'semi' && !(named & right)) this.#restrict(clause, left, inside[0]);
      else {
        const equality = named & left && named & right ? this.#equalityOf(clause) : undefined;
        if (equality) this.#joins.push({ ...equality, ...on });
        else this.#addCondition(clause, named || all, on);
        joined |= named & left;
      }
    }
    const needed = tree.kind === 'full' || !joined ? left : afterOuterJoins(joined, inside[0]);
    this.#specialJoins.push({ kind: tree.kind, left: needed, right });
    return [...below, this.#specialJoins[on.on]];
  }

  #filtersOf(clauses: readonly Expression[]): Filter[] {
    const predicates = clauses.map((clause) => toPredicate(clause, this.#timeZone));
    const shares = conjunctSelectivities(clauses.filter((_, i) => !predicates[i]));
    let opaque = 0;
    return predicates.map((predicate, i): Filter => {
      if (predicate) return { predicate };
      const share = shares[opaque++];
      // PostgreSQL tests a clause without columns once, and does not let it change an estimate.
      const selectivity = sourcesIn(clauses[i]).length > 0 ? share : 1;
      return { predicate: { kind: 'opaque' }, selectivity, ...this.#sqlOf(clauses[i]) };
    });
  }

  toQuery(): Query {
    const tables = this.#sources.map((source, i) => {
      const { schema, name } = source.table as Table;
      return { alias: this.#aliases[i], schema, name, filters: this.#filtersOf(this.#restrictions[i]) };
    });
    return {
      tables,
      joins: this.#joins,
      ...(this.#conditions.length > 0 && { conditions: this.#conditions }),
      ...(this.#specialJoins.length > 0 && { specialJoins: this.#specialJoins }),
    };
  }
}

/** `sources` are the tree's tables that the schema has. The others are left out, with the clauses that name them. */
export function distribute(tree: JoinTree, sources: readonly Source[], timeZone: string): Query {
  const distribution = new Distribution(sources, timeZone);
  distribution.add(tree, 0);
  return distribution.toQuery();
}
