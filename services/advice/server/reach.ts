/**
 * Everything that a statement can run, found in the catalog before the server plans it: through views, row security
 * policies, operators, casts, domains, aggregates and the bodies of functions. Overloads are not told apart, so a doubt
 * counts against the statement.
 */
import type { Node } from 'libpg-query';
import { namesOf, walk } from '../../query/sql/syntax.js';
import { tokensOf } from '../../query/sql/tokens.js';
import type { ServerFacts } from './facts.js';
import type { Sandbox } from './sandbox.js';

export interface Routine {
  readonly oid: number;
  readonly name: string;
  /** With its schema and argument types, as ALTER FUNCTION takes it. */
  readonly signature: string;
  readonly language: string;
  readonly source: string;
  readonly isVolatile: boolean;
  readonly isOwned: boolean;
  readonly settings: readonly string[] | null;
}

export interface Reach {
  /** Why the statement must not be run. */
  readonly refusal?: string;
  /** The volatile function that the refusal names. */
  readonly culprit?: Routine;
  /** The user's tables that it reads, each as the root of its partition tree. */
  readonly tables: ReadonlySet<number>;
  /** Functions whose own statements no plan shows. */
  readonly routines: readonly Routine[];
}

/** `attribute` is the last part of `t.name`, which calls name(t) where t has no such column. */
type NameKind = 'function' | 'attribute' | 'operator' | 'type' | 'relation';
type Name = readonly [kind: NameKind, name: string, schema?: string, argumentCount?: number];
type ObjectId = `${'function' | 'type' | 'relation'} ${number}`;

interface CatalogObject {
  readonly label: string;
  /** Stored expressions and queries, as pg_node_tree prints them. */
  readonly trees: string | null;
  readonly uses: readonly ObjectId[];
  readonly routine?: Routine;
  readonly root?: number | null;
  readonly isForeign?: boolean;
}

/** Objects below this OID came with the server. */
const FIRST_USER_OID = 16384;

// A function that takes `internal`, such as the handler of TABLESAMPLE SYSTEM, cannot be called from SQL.
const RESOLVE = `
  SELECT w.place::int, found.id FROM json_to_recordset($1) w (place int, kind text, name text, schemas name[], args int),
  LATERAL (
    SELECT 'function ' || p.oid, p.pronamespace FROM pg_proc p WHERE p.proname = w.name::name
      AND 'internal'::regtype <> ALL (p.proargtypes::oid[]) AND CASE w.kind
        WHEN 'function' THEN w.args IS NULL OR p.provariadic <> 0 OR p.prokind = 'a'
          OR w.args BETWEEN p.pronargs - p.pronargdefaults AND p.pronargs
        WHEN 'attribute' THEN p.oid >= ${FIRST_USER_OID} AND p.pronargs > 0 AND p.pronargs - p.pronargdefaults <= 1 END
    UNION ALL SELECT 'function ' || o.oprcode::oid, o.oprnamespace FROM pg_operator o
      WHERE w.kind = 'operator' AND o.oprname = w.name::name AND o.oid >= ${FIRST_USER_OID}
    UNION ALL SELECT 'type ' || t.oid, t.typnamespace FROM pg_type t
      WHERE w.kind IN ('type', 'function') AND t.typname = w.name::name
    UNION ALL SELECT 'relation ' || c.oid, c.relnamespace FROM pg_class c
      WHERE w.kind = 'relation' AND c.relname = w.name::name
  ) found (id, schema) JOIN pg_namespace n ON n.oid = found.schema
  WHERE w.schemas IS NULL OR n.nspname = ANY (w.schemas)`;

const DESCRIBE = `
  SELECT 'function ' || p.oid AS id, json_build_object('label', 'the function ' || p.proname,
    'trees', concat(p.proargdefaults, to_jsonb(p) ->> 'prosqlbody'),
    'uses', ARRAY(SELECT 'function ' || f::oid FROM pg_aggregate a, unnest(ARRAY[aggtransfn, aggfinalfn, aggcombinefn,
        aggserialfn, aggdeserialfn, aggmtransfn, aggminvtransfn, aggmfinalfn]) f WHERE a.aggfnoid = p.oid AND f::oid <> 0
      UNION SELECT 'type ' || t FROM unnest(p.proargtypes::oid[] || p.prorettype) t WHERE t >= ${FIRST_USER_OID}),
    'routine', json_build_object('oid', p.oid::int8, 'name', p.proname, 'signature', p.oid::regprocedure::text,
      'language', l.lanname, 'source', p.prosrc, 'isVolatile', p.provolatile = 'v',
      'isOwned', pg_has_role(p.proowner, 'USAGE'), 'settings', p.proconfig)) AS object
  FROM pg_proc p JOIN pg_language l ON l.oid = p.prolang WHERE p.oid = ANY ($1::oid[])
  UNION ALL
  SELECT 'type ' || t.oid, json_build_object('label', 'the type ' || t.typname,
    'trees', (SELECT string_agg(conbin::text, ' ') FROM pg_constraint WHERE contypid = t.oid),
    'uses', ARRAY(SELECT 'type ' || u FROM unnest(ARRAY[t.typbasetype, t.typelem]) u WHERE u >= ${FIRST_USER_OID}
      UNION SELECT 'type ' || atttypid FROM pg_attribute WHERE attrelid = t.typrelid AND atttypid >= ${FIRST_USER_OID}
      UNION SELECT 'function ' || castfunc FROM pg_cast
        WHERE castfunc >= ${FIRST_USER_OID} AND t.oid IN (castsource, casttarget) AND t.oid >= ${FIRST_USER_OID}))
  FROM pg_type t WHERE t.oid = ANY ($2::oid[])
  UNION ALL
  SELECT 'relation ' || c.oid, json_build_object('isForeign', c.relkind = 'f',
    'label', CASE c.relkind WHEN 'v' THEN 'the view ' WHEN 'f' THEN 'the foreign table ' ELSE 'the table ' END || c.relname,
    'root', CASE WHEN c.oid >= ${FIRST_USER_OID} AND c.relkind IN ('r', 'p', 'm')
      THEN coalesce(pg_partition_root(c.oid)::oid, c.oid)::int8 END,
    'trees', concat((SELECT string_agg(ev_action::text, ' ') FROM pg_rewrite WHERE ev_class = c.oid AND ev_type = '1' AND c.relkind = 'v'),
      (SELECT string_agg(polqual::text, ' ') FROM pg_policy WHERE polrelid = c.oid AND polcmd IN ('r', '*') AND c.relrowsecurity)),
    'uses', ARRAY(SELECT 'relation ' || inhrelid FROM pg_inherits WHERE inhparent = c.oid
      UNION SELECT 'function ' || castfunc FROM pg_cast WHERE castfunc >= ${FIRST_USER_OID} AND castsource IN (
        SELECT atttypid FROM pg_attribute WHERE attrelid = c.oid UNION ALL SELECT c.reltype)))
  FROM pg_class c WHERE c.oid = ANY ($3::oid[])`;

const TREE_REFERENCE = /:(funcid|opfuncid|aggfnoid|winfnoid|relid|resulttype) (\d+)/g;
/** These are marked stable, and read whatever table or query they are given. */
const READS_ANYTHING = /^(?:table|schema|database)_to_xml/;

function namesInStatement(tree: Node): Name[] {
  const names: Name[] = [];
  const add = (kind: NameKind, parts: readonly Node[] | undefined, argumentCount?: number): void => {
    const [name, schema] = namesOf(parts).reverse();
    if (name) names.push([kind, name, kind === 'attribute' ? undefined : schema, argumentCount]);
  };
  walk(tree, (node) => {
    if ('FuncCall' in node) add('function', node.FuncCall.funcname, node.FuncCall.args?.length ?? 0);
    else if ('A_Expr' in node) add('operator', node.A_Expr.name);
    else if ('SubLink' in node) add('operator', node.SubLink.operName);
    else if ('SortBy' in node) add('operator', node.SortBy.useOp);
    else if ('TypeCast' in node) add('type', node.TypeCast.typeName?.names);
    else if ('ColumnDef' in node) add('type', node.ColumnDef.typeName?.names);
    else if ('RangeVar' in node) names.push(['relation', node.RangeVar.relname ?? '', node.RangeVar.schemaname]);
    else if ('ColumnRef' in node && node.ColumnRef.fields?.[1]) add('attribute', node.ColumnRef.fields);
    else if ('A_Indirection' in node) for (const part of node.A_Indirection.indirection ?? []) add('attribute', [part]);
    return true;
  });
  // IN, BETWEEN, USING and CASE compare without naming an operator.
  return [...names, ...['=', '<>', '<', '<=', '>', '>='].map((name): Name => ['operator', name])];
}

/** A body may be in any language, so every word in it is taken for a name, in any schema. */
function namesInBody(source: string): Name[] {
  const operators = (source.match(/[-+*/<>=~!@#%^&|`?]+/g) ?? []).map((name): Name => ['operator', name, '']);
  const words = [...tokensOf(source)].flatMap(({ kind, start, end }): Name[] => {
    const text = source.slice(start, end);
    if (kind !== 'word' && text[0] !== '"') return [];
    const name = kind === 'word' ? text.replace(/[A-Z]+/g, (upper) => upper.toLowerCase()) : text.slice(1, -1);
    const isCall = /^\s*(?:\(|--|\/\*)/.test(source.slice(end, end + 200));
    return [
      [isCall ? 'function' : 'type', name, ''],
      ['relation', name, ''],
    ];
  });
  return [...operators, ...words];
}

function objectsInTrees(trees: string): ObjectId[] {
  return [...trees.matchAll(TREE_REFERENCE)].map(([, field, oid]): ObjectId => {
    return `${field === 'relid' ? 'relation' : field === 'resulttype' ? 'type' : 'function'} ${Number(oid)}`;
  });
}

function hasBody({ oid, language }: Routine): boolean {
  return oid >= FIRST_USER_OID && language !== 'c' && language !== 'internal';
}

function refusalFor({ label, routine, isForeign }: CatalogObject): string | undefined {
  if (isForeign) return `it reads ${label}, and what that runs cannot be checked`;
  if (!routine) return undefined;
  if (routine.isVolatile) return `it calls the volatile function ${routine.name}`;
  const isOpaque = hasBody(routine)
    ? !['sql', 'plpgsql'].includes(routine.language) || /\bexecute\b/i.test(routine.source)
    : READS_ANYTHING.test(routine.name);
  return isOpaque ? `it calls ${label}, and what that runs cannot be checked` : undefined;
}

export class ReachFinder {
  private readonly resolved = new Map<string, ObjectId[]>();
  private readonly objects = new Map<ObjectId, CatalogObject | undefined>();

  constructor(
    private readonly sandbox: Sandbox,
    private readonly facts: ServerFacts,
  ) {}

  /** `tree` is a statement that only reads. */
  async of(tree: Node): Promise<Reach> {
    const tables = new Set<number>();
    const routines: Routine[] = [];
    // Each object, with the view, table or function of the statement's own through which it was reached.
    const seen = new Map<ObjectId, string | undefined>();
    let level = await this.resolve(namesInStatement(tree));
    for (const id of level) seen.set(id, undefined);
    while (level.length > 0) {
      await this.describe(level);
      const next: ObjectId[] = [];
      for (const id of level) {
        const [object, through] = [this.objects.get(id), seen.get(id)];
        if (!object) continue;
        const refusal = refusalFor(object);
        if (refusal) {
          return {
            refusal: through ? `${refusal}, through ${through}` : refusal,
            culprit: object.routine,
            tables,
            routines,
          };
        }
        if (object.root) tables.add(object.root);
        const body = object.routine && hasBody(object.routine) ? object.routine : undefined;
        if (body) routines.push(body);
        const inBody = body ? await this.resolve(namesInBody(body.source)) : [];
        for (const used of [...object.uses, ...objectsInTrees(object.trees ?? ''), ...inBody]) {
          if (seen.has(used)) continue;
          seen.set(used, through ?? object.label);
          next.push(used);
        }
      }
      level = next;
    }
    return { tables, routines };
  }

  /** An empty schema stands for any, and none for the search path. */
  private async resolve(names: readonly Name[]): Promise<ObjectId[]> {
    const byKey = new Map(names.map((name) => [JSON.stringify(name), name]));
    const missing = [...byKey].filter(([key]) => !this.resolved.has(key));
    if (missing.length > 0) {
      const wanted = missing.map(([, [kind, name, schema, args]], place) => {
        return { place, kind, name, args, schemas: schema === '' ? null : schema ? [schema] : this.facts.schemas };
      });
      const rows = await this.sandbox.catalog<{ place: number; id: ObjectId }>(RESOLVE, [JSON.stringify(wanted)]);
      for (const [key] of missing) this.resolved.set(key, []);
      for (const { place, id } of rows) this.resolved.get(missing[place][0])?.push(id);
    }
    return [...new Set([...byKey.keys()].flatMap((key) => this.resolved.get(key) ?? []))];
  }

  private async describe(ids: readonly ObjectId[]): Promise<void> {
    const missing = ids.filter((id) => !this.objects.has(id));
    if (missing.length === 0) return;
    const oids = ['function', 'type', 'relation'].map((kind) =>
      missing.filter((id) => id.startsWith(kind)).map((id) => id.split(' ')[1]),
    );
    const rows = await this.sandbox.catalog<{ id: ObjectId; object: CatalogObject }>(DESCRIBE, oids);
    for (const id of missing) this.objects.set(id, undefined);
    for (const { id, object } of rows) this.objects.set(id, object);
  }
}
