/** What the planner's requests have shown of each table's changes, for the metrics and the status page. */
import type { Model, TableSighting } from '../../models/model.js';
import type { TableChange } from '../../query/changes.js';

/** A request shows only the partitions and columns that it names, so the worst sighting is kept for this long. */
const WORST_KEPT_MS = 300_000;

export interface TableFreshness extends TableChange {
  readonly database: string;
  /** ISO 8601. */
  readonly seenAt: string;
}

export interface TrackedTable {
  /** The table's size in the latest request. */
  tuples: number;
  /** Whether any request has joined or filtered it. */
  isUsed: boolean;
  worst: TableSighting;
  worstAt: number;
}

const severity = ({ stale, share }: TableSighting): number => Number(stale) + share;

export class FreshnessTracker {
  /** By the model's checksum, then by the table's index in its schema. */
  readonly #tables = new Map<string, Map<number, TrackedTable>>();
  readonly #served: () => readonly Model[];

  constructor(served: () => readonly Model[]) {
    this.#served = served;
  }

  record(checksum: string, sightings: readonly TableSighting[], now = Date.now()): void {
    const tables = this.#tables.get(checksum) ?? this.#track(checksum);
    for (const sighting of sightings) {
      const known = tables.get(sighting.table);
      if (!known) {
        tables.set(sighting.table, {
          tuples: sighting.tuples,
          isUsed: Boolean(sighting.isUsed),
          worst: sighting,
          worstAt: now,
        });
        continue;
      }
      known.tuples = sighting.tuples;
      known.isUsed ||= Boolean(sighting.isUsed);
      if (severity(sighting) < severity(known.worst) && now - known.worstAt < WORST_KEPT_MS) continue;
      known.worst = sighting;
      known.worstAt = now;
    }
  }

  /** Starts on a new model, and forgets those that are no longer served. */
  #track(checksum: string): Map<number, TrackedTable> {
    for (const known of this.#tables.keys()) {
      if (!this.#served().some((model) => model.checksum === known)) this.#tables.delete(known);
    }
    const tables = new Map<number, TrackedTable>();
    this.#tables.set(checksum, tables);
    return tables;
  }

  tablesOf({ checksum }: Model): TrackedTable[] {
    return [...(this.#tables.get(checksum)?.values() ?? [])];
  }

  all(): TableFreshness[] {
    return this.#served().flatMap((model) =>
      this.tablesOf(model).map(({ worst: { table, stale, share, reasons }, worstAt }) => {
        const { schema, name } = model.schema.tables[table];
        const seenAt = new Date(worstAt).toISOString();
        return { database: model.schema.database.name, schema, name, stale, share, reasons, seenAt };
      }),
    );
  }
}
