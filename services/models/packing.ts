/** Sampled rows as compressed bytes for a model file. */
import { deflateSync, inflateSync } from 'node:zlib';
import type { Column, Table } from '../query/schema.js';
import { findColumn } from '../query/schema.js';
import type { ColumnData, TableData } from '../query/table-data.js';
import { codeArray } from '../query/table-data.js';
import type { Value } from '../query/values.js';

/** Higher levels take several times as long on codes, for a file that is a few percent smaller. */
const DEFLATE_LEVEL = 4;

type Codes = ColumnData['codes'];

/** Writes a sequence of items that an Unpacker reads back in the same order. */
export class Packer {
  private readonly parts: Uint8Array[] = [];

  private bytes(bytes: Uint8Array): void {
    const length = Buffer.alloc(4);
    const deflated = deflateSync(bytes, { level: DEFLATE_LEVEL });
    length.writeUInt32LE(deflated.length);
    this.parts.push(length, deflated);
  }

  json(content: unknown): void {
    this.bytes(Buffer.from(JSON.stringify(content)));
  }

  /** All first bytes, then all second bytes, and so on, which compresses far better than whole numbers do. */
  numbers(array: Codes | Float32Array): void {
    const width = array.BYTES_PER_ELEMENT;
    const source = new Uint8Array(array.buffer, array.byteOffset, array.byteLength);
    const planes = new Uint8Array(1 + source.length).fill(width, 0, 1);
    for (let plane = 0, to = 1; plane < width; plane++) {
      for (let from = plane; from < source.length; from += width) planes[to++] = source[from];
    }
    this.bytes(planes);
  }

  /** A whole number is kept as its step from the one before; any other number as text, since JSON lacks NaN. */
  values(values: readonly Value[]): void {
    let last = 0;
    this.json(
      values.map((value) => {
        if (typeof value === 'string') return value;
        const step = value - last;
        if (!Number.isSafeInteger(value) || !Number.isSafeInteger(step)) return [String(value)];
        last = value;
        return step;
      }),
    );
  }

  table({ rows, columns }: TableData): void {
    this.json({ rows, names: [...columns.keys()] });
    for (const { values, codes } of columns.values()) {
      this.values(values);
      this.numbers(codes);
    }
  }

  finish(): Uint8Array {
    return Buffer.concat(this.parts);
  }
}

export class Unpacker {
  private readonly packed: Buffer;
  private at = 0;

  constructor(packed: ArrayBufferView) {
    this.packed = Buffer.from(packed.buffer, packed.byteOffset, packed.byteLength);
  }

  /** Steps over the next item, and returns it still packed. */
  private skip(): Buffer {
    const start = this.at;
    this.at = start + 4 + this.packed.readUInt32LE(start);
    return this.packed.subarray(start, this.at);
  }

  private bytes(): Buffer {
    return inflateSync(this.skip().subarray(4));
  }

  json<T>(): T {
    return JSON.parse(this.bytes().toString());
  }

  codes(): Codes {
    const planes = this.bytes();
    const width = planes[0];
    const array = codeArray((planes.length - 1) / width, 2 ** (8 * width) - 1);
    const target = new Uint8Array(array.buffer);
    for (let plane = 0, from = 1; plane < width; plane++) {
      for (let to = plane; to < target.length; to += width) target[to] = planes[from++];
    }
    return array;
  }

  floats(): Float32Array {
    return new Float32Array(this.codes().buffer);
  }

  values(): Value[] {
    const items = this.json<(Value | [string])[]>();
    for (let i = 0, last = 0; i < items.length; i++) {
      const item = items[i];
      if (typeof item === 'number') {
        last += item;
        items[i] = last;
      } else if (typeof item !== 'string') items[i] = Number(item[0]);
    }
    return items as Value[];
  }

  table(table: Table): TableData {
    const { rows, names } = this.json<{ rows: number; names: string[] }>();
    // Values take most of the time and memory, and few columns are ever filtered on, so they wait for their first use.
    const read = (name: string): ColumnData => {
      const packed = new Uint8Array(this.skip());
      let values: Value[] | undefined;
      return {
        column: findColumn(table, name) as Column,
        get values() {
          values ??= new Unpacker(packed).values();
          return values;
        },
        codes: this.codes(),
      };
    };
    return { rows, columns: new Map(names.map((name) => [name, read(name)])) };
  }
}
