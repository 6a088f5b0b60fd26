/** The paper's baseline: the query is run on a uniform sample of each table, and the count scaled up. */
import { tablesIn } from '../../query/query.js';
import { findColumn } from '../../query/schema.js';
import { areComparable } from '../../query/values.js';
import type { Kind } from '../estimator.js';
import { HeldTable } from '../exact/held-table.js';
import { MessagePassing, Scratch } from '../exact/message-passing.js';
import { Packer, Unpacker } from '../packing.js';

export const kind: Kind = {
  defaults: { rows: 10_000 },
  singleTable: false,

  async train({ schema, data, settings }) {
    const packer = new Packer();
    for (const table of schema.tables.keys())
      packer.table(await data.sample(table, Math.ceil(Number(settings.rows)) || 1));
    return { details: null, tensors: { samples: packer.finish() } };
  },

  load({ tensors }, schema) {
    const unpacker = new Unpacker(tensors.samples);
    const samples = schema.tables.map((table) => new HeldTable(unpacker.table(table)));
    const scales = schema.tables.map(({ rows }, table) => rows / (samples[table].data.rows || 1));
    const scratch = new Scratch();
    return {
      judgesFilter: () => true,
      judgesJoin(tableA, columnA, tableB, columnB) {
        const [a, b] = [findColumn(schema.tables[tableA], columnA), findColumn(schema.tables[tableB], columnB)];
        return a !== undefined && b !== undefined && areComparable(a, b);
      },
      open(block) {
        const tables = block.tables.map(({ table }) => table);
        const counts = new MessagePassing(
          block,
          tables.map((table) => samples[table]),
          scratch,
        );
        return {
          rows: (set) =>
            tablesIn(set).reduce((rows, position) => rows * scales[tables[position]], counts.count(set) ?? Number.NaN),
        };
      },
    };
  },
};
