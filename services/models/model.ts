import type { Freshness } from '../query/changes.js';
import type { DeclineReason, Estimates, Query, SubplanRows } from '../query/query.js';
import { allTables } from '../query/query.js';
import type { Schema } from '../query/schema.js';
import { subplansOf } from '../query/subplans.js';
import { RowcastError } from '../support/errors.js';
import { Answer } from './answer/answer.js';
import { isSameDatabase, TableFinder } from './answer/fit.js';
import type { Estimator, Kind, Settings } from './estimator.js';
import { importKind, isKindName } from './kinds.js';
import type { ModelFile } from './model-file.js';
import { readModelFile } from './model-file.js';

/** What a request showed of one of the model's tables. */
export interface TableSighting extends Freshness {
  /** The index in the schema. */
  readonly table: number;
  readonly tuples: number;
  /** It is joined or filtered. `doctor` and `status` ask about every table, but only compare a column with itself. */
  readonly isUsed?: boolean;
}

/** A trained model of any kind, ready to answer queries. */
export class Model {
  readonly kind: string;
  readonly schema: Schema;
  readonly checksum: string;
  /** ISO 8601. */
  readonly trainedAt: string;
  readonly bytes: number;
  readonly settings: Settings;
  /** True when it counts base tables only, and leaves joins to PostgreSQL's selectivities. */
  readonly singleTable: boolean;
  readonly estimator: Estimator;
  /** How many of the estimator's sums were negative, and became one row. */
  negatives = 0;
  readonly finder: TableFinder;

  constructor(file: ModelFile, kind: Kind) {
    this.kind = file.kind;
    this.schema = file.schema;
    this.checksum = file.checksum;
    this.trainedAt = file.trainedAt;
    this.bytes = file.bytes;
    this.settings = file.settings;
    this.singleTable = kind.singleTable;
    this.estimator = kind.load(file.state, file.schema);
    this.finder = new TableFinder(file.schema, file.trainedAt);
  }

  /** Which code path computes estimates, for kinds that have several. */
  get engine(): string | undefined {
    return this.estimator.engine;
  }

  /** Every sub-plan about which the model knows more than PostgreSQL does. `onTable` hears of each table. */
  estimate(query: Query, onTable?: (sighting: TableSighting) => void): Estimates {
    if (!isSameDatabase(this.schema, query)) return { subplans: [], declined: ['other_database'] };
    const answer = new Answer(this.finder, this.estimator, query);
    const { sets, complete } = subplansOf(query);
    const subplans: SubplanRows[] = [];
    const tableNotes = query.tables[0].storage ? answer.tableNotes() : undefined;
    // A probe may multiply the joins of these tables by hundreds, and would multiply any rounding too.
    const guessed = (tableNotes ?? []).reduce((set, note) => (note.leftFilters ? set | (1 << note.table) : set), 0);
    for (const tables of sets) {
      const rows = answer.informedRows(tables);
      const isKeptExact = tables & guessed && tables & (tables - 1) && rows > 0 && rows < 10;
      if (isKeptExact) subplans.push({ tables, rows: Number(rows.toPrecision(2)) });
      else if (Number.isFinite(rows)) subplans.push({ tables, rows: Math.max(1, Math.round(rows)) });
    }
    this.negatives += answer.negatives;
    const declined: DeclineReason[] = complete ? answer.declined : [...answer.declined, 'too_many_subplans'];
    for (const [position, ref] of onTable ? query.tables.entries() : []) {
      const table = this.finder.find(ref);
      if (table < 0 || ref.tuples === undefined) continue;
      const isUsed =
        query.tables.length > 1 ||
        ref.filters.some(({ predicate: p }) => p.kind !== 'opaque' && (p.kind !== 'columns' || p.left !== p.right));
      onTable?.({ table, tuples: ref.tuples, isUsed, ...answer.freshness(position) });
    }
    const estimates = declined.length > 0 ? { subplans, declined } : { subplans };
    if (!tableNotes) return estimates;
    const leftJoins = answer.leftJoins();
    return { ...estimates, tableNotes, ...(leftJoins.length > 0 && { leftJoins }) };
  }

  /** The rows of the query's FROM and WHERE: at least 1, and not rounded. */
  rows(query: Query): number {
    const missing = query.tables.find((table) => this.finder.find(table) < 0);
    if (missing) {
      throw new RowcastError(
        `The model has no table ${missing.schema}.${missing.name}. Train it again with that table.`,
      );
    }
    const answer = new Answer(this.finder, this.estimator, query);
    const rows = answer.rows(allTables(query));
    this.negatives += answer.negatives;
    return Math.max(1, rows);
  }
}

export async function openModel(file: ModelFile, name: string): Promise<Model> {
  if (!isKindName(file.kind)) {
    throw new RowcastError(`${name} is too new: this Rowcast has no kind "${file.kind}". Upgrade Rowcast.`);
  }
  return new Model(file, await importKind(file.kind));
}

/** Reads a model file. A damaged or too-new one is refused by name. */
export async function loadModel(path: string): Promise<Model> {
  return openModel(await readModelFile(path), path);
}
