/** Measures whether one key's values occur in another's. */
import type { DataSource, TableRead } from '../../models/data-source.js';
import { rawCell } from '../../models/data-source.js';
import { isUniqueKey } from '../../models/synopsis/build/key-groups.js';
import { KeyIndex } from '../../models/synopsis/key-index.js';
import { hashOfKey, keyNumbers } from '../../models/synopsis/key-number.js';
import type { Column, Key, Schema } from '../../query/schema.js';
import { keyId } from '../../query/schema.js';
import type { Value } from '../../query/values.js';

const PROBED_VALUES = 100;
/** Of each table: this many rows, or fewer in a schema so large that they would pass SAMPLED_CELLS in all. */
const SAMPLED_ROWS = 5000;
const SAMPLED_CELLS = 10e6;
/** Of a key that no index serves, this many rows are read. */
const SCANNED_ROWS = 1e6;
const MOST_HELD_KEYS = 4e6;
/** These keep the search short in a schema of thousands of tables. */
const MOST_LOOKUPS = 10_000;
const MOST_SCANNED_ROWS = 30e6;

export function mayJoin({ type }: Column): boolean {
  return ['integer', 'numeric', 'text', 'uuid', 'date'].includes(type);
}

/** What a sample shows of a key. */
export interface KeySample {
  readonly index: KeyIndex;
  /** The share of the table's rows in the sample. */
  readonly share: number;
  /** Of its rows without a NULL. */
  readonly rows: number;
  /** Distinct values, picked by a hash, and their numbers. */
  readonly probes: readonly { readonly number: number; readonly values: Value[] }[];
  /** Meaningful for numbers only. */
  readonly least: number;
  readonly greatest: number;
}

function sampleOf(read: TableRead, { columns }: Key): KeySample {
  const keys = keyNumbers(read, columns);
  const index = new KeyIndex();
  const firstRows: number[] = [];
  let [rows, least, greatest] = [0, Infinity, -Infinity];
  for (let row = 0; row < keys.length; row++) {
    if (Number.isNaN(keys[row])) continue;
    rows++;
    least = Math.min(least, keys[row]);
    greatest = Math.max(greatest, keys[row]);
    if (index.add(keys[row]) === firstRows.length) firstRows.push(row);
  }
  const below = (2 ** 32 * PROBED_VALUES) / firstRows.length;
  const probes = firstRows
    .filter((row) => hashOfKey(keys[row]) >>> 0 < below)
    .map((row) => ({
      number: keys[row],
      values: columns.flatMap((name) => {
        const column = read.columns.get(name);
        return (column && rawCell(column, row)) ?? [];
      }),
    }));
  return { index, share: read.rows < read.tableRows ? read.rows / read.tableRows : 1, rows, probes, least, greatest };
}

export class Overlap {
  private readonly reads = new Map<number, TableRead>();
  private readonly samples = new Map<string, KeySample>();
  private readonly scans = new Map<string, KeySample>();
  private readonly sampledRows: number;
  private lookups = 0;
  private scannedRows = 0;

  constructor(
    private readonly data: DataSource,
    private readonly schema: Schema,
  ) {
    const columns = schema.tables.reduce((sum, table) => sum + table.columns.filter(mayJoin).length, 0);
    this.sampledRows = Math.max(2 * PROBED_VALUES, Math.min(SAMPLED_ROWS, Math.floor(SAMPLED_CELLS / columns)));
  }

  /** The key's columns must pass `mayJoin`. */
  async sample(key: Key): Promise<KeySample> {
    const names = this.schema.tables[key.table].columns.filter(mayJoin).map(({ name }) => name);
    const read = this.reads.get(key.table) ?? (await this.data.read(key.table, names, this.sampledRows));
    this.reads.set(key.table, read);
    const sample = this.samples.get(keyId(key)) ?? sampleOf(read, key);
    this.samples.set(keyId(key), sample);
    return sample;
  }

  /** The share of `key`'s distinct values that `target` also has. NaN if `key` has none. */
  async share(key: Key, target: Key): Promise<number> {
    const { probes } = await this.sample(key);
    if (probes.length === 0) return Number.NaN;
    const shareIn = ({ index }: Pick<KeySample, 'index'>): number =>
      probes.filter(({ number }) => index.find(number) >= 0).length / probes.length;
    const sampled = await this.sample(target);
    if (sampled.share === 1 || shareIn(sampled) === 1) return shareIn(sampled);

    // Looking up a value of a key that is not unique could return most of its table.
    const isUnique = isUniqueKey(this.schema, target);
    const values = probes.map((probe) => probe.values);
    const found =
      isUnique && ++this.lookups <= MOST_LOOKUPS && (await this.data.lookup(target, values, target.columns));
    if (found) return shareIn({ index: KeyIndex.of(keyNumbers(found, target.columns)) });
    const scanned = (await this.scan(target)) ?? sampled;
    const chanceOfBeingRead = 1 - (1 - scanned.share) ** (scanned.rows / (scanned.index.size || 1));
    return Math.min(1, shareIn(scanned) / (scanned.index.size < scanned.rows / 2 ? 1 : chanceOfBeingRead || 1));
  }

  private async scan(target: Key): Promise<KeySample | undefined> {
    if (this.scans.has(keyId(target)) || this.scannedRows > MOST_SCANNED_ROWS) return this.scans.get(keyId(target));
    if ([...this.scans.values()].reduce((sum, { index }) => sum + index.size, 0) > MOST_HELD_KEYS) this.scans.clear();
    const read = await this.data.read(target.table, target.columns, SCANNED_ROWS);
    this.scannedRows += read.rows;
    return this.scans.set(keyId(target), sampleOf(read, target)).get(keyId(target));
  }
}
