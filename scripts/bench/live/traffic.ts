/** An application's statements in rounds: like a workload's, with a range on one column that shifts twice. */
import type { Block } from '../../../services/query/block.js';
import { fromBlock, toBlock } from '../../../services/query/to-block.js';
import { queryToSql } from '../../../services/query/to-sql.js';
import type { Interval } from '../../../services/research/scenarios/axis.js';
import { isOnAxis, readAxis } from '../../../services/research/scenarios/axis.js';
import { readSchemaWith } from '../../../services/research/scenarios/schema.js';
import { Random } from '../../../services/support/random.js';
import { inSnapshot } from '../../../services/trainer/database/connection.js';
import { createDataSource } from '../../../services/trainer/database/data-source.js';
import { createCounter } from '../../../services/trainer/labels/counter.js';
import { comparison } from '../../../services/trainer/queries/column-draws.js';
import { createGenerator } from '../../../services/trainer/queries/generator.js';

/** As shares of the column's distinct values. */
const PHASES = [
  { phase: 'at first', rounds: 2, centres: [0.2, 0.3], widths: [0.25, 0.4] },
  { phase: 'centre moved', rounds: 3, centres: [0.7, 0.8], widths: [0.25, 0.4] },
  { phase: 'granularity shifted', rounds: 3, centres: [0.7, 0.8], widths: [0.005, 0.03] },
] as const;
const HISTORY_QUERIES = 1000;
const ROUND_QUERIES = 60;
/** Larger joins would make a round take minutes. */
const MOST_ROWS = 300_000;
const TRIES_PER_QUERY = 100;

export interface Traffic {
  /** Like the first rounds. Each network starts from these alone. */
  readonly history: readonly string[];
  readonly rounds: readonly { readonly phase: string; readonly statements: readonly string[] }[];
}

export function makeTraffic(url: string, workload: string, column: string, seed: number): Promise<Traffic> {
  return inSnapshot(url, async (client) => {
    const { schema, statements } = await readSchemaWith(client, workload, console.error);
    const [data, counter] = [createDataSource(client, schema, seed), createCounter(client, schema)];
    const axis = await readAxis(client, schema, data, column, 'rank');
    const templates = statements
      .map(({ query }) => toBlock(schema, query))
      .filter(({ tables }) => tables.length > 1 && tables.filter(({ table }) => table === axis.table).length === 1);
    if (templates.length === 0) throw new Error(`No join of ${workload} reads the table of ${column} once.`);
    await counter.preload(templates);
    const [generator, random] = [await createGenerator(schema, data, templates), new Random(seed, 'traffic')];
    const within = ([least, most]: Interval): number => least + random.next() * (most - least);

    const drawBlock = ({ centres, widths }: (typeof PHASES)[number]): Block => {
      const [centre, width] = [within(centres), within(widths)];
      const range = [
        comparison(axis.column, '>=', axis.valueAt(centre - width / 2)),
        comparison(axis.column, '<=', axis.valueAt(centre + width / 2)),
      ];
      const { tables, classes } = generator.like(random.pick(templates), random);
      const moved = tables.map(({ table, filters }) => ({
        table,
        filters: table === axis.table ? [...filters.filter((each) => !isOnAxis(axis, each)), ...range] : filters,
      }));
      return { tables: moved, classes };
    };
    const draw = async (phase: (typeof PHASES)[number], wanted: number): Promise<string[]> => {
      const found: string[] = [];
      for (let tries = 0; found.length < wanted; tries++) {
        if (tries > TRIES_PER_QUERY * wanted) throw new Error(`Too few queries have 1 to ${MOST_ROWS} rows.`);
        const block = drawBlock(phase);
        const rows = await counter.count(block);
        if (rows > 0 && rows <= MOST_ROWS) found.push(queryToSql(fromBlock(schema, block), undefined, schema));
      }
      return found;
    };

    const history = await draw(PHASES[0], HISTORY_QUERIES);
    const rounds: Traffic['rounds'][number][] = [];
    for (const phase of PHASES) {
      for (let i = 0; i < phase.rounds; i++)
        rounds.push({ phase: phase.phase, statements: await draw(phase, ROUND_QUERIES) });
    }
    return { history, rounds };
  });
}
