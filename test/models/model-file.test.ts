import fc from 'fast-check';
import { expect, test } from 'vitest';
import { openModel } from '../../services/models/model.js';
import { decodeModel, encodeModel } from '../../services/models/model-file.js';
import { Packer, Unpacker } from '../../services/models/packing.js';

const content = {
  kind: 'synopsis',
  trainedAt: '2026-01-01T00:00:00.000Z',
  seed: 3,
  settings: { rows: 5 },
  schema: { database: { name: 'ü "sha256":"' }, searchPath: [], timeZone: 'UTC', tables: [], joins: [] },
  state: { details: { a: 1 }, tensors: { bytes: Uint8Array.of(1, 2, 3), wide: Float64Array.of(0.1, Number.NaN) } },
};
const file = encodeModel(content);

test('a model reads back as it was written', () => {
  expect(decodeModel(file, 'm')).toMatchObject({ ...content, bytes: file.length });
});

test('the layout is that of safetensors', () => {
  const length = Number(file.readBigUInt64LE());
  const header = JSON.parse(file.toString('utf8', 8, 8 + length));
  expect(header.wide).toEqual({ dtype: 'F64', shape: [2], data_offsets: [0, 16] });
  expect(header.bytes.data_offsets).toEqual([16, file.length - 8 - length]);
  expect(Object.values(header.__metadata__).every((value) => typeof value === 'string')).toBe(true);
});

test('any changed byte, and any cut, is refused by name', () => {
  for (let at = 0; at < file.length; at++) {
    const changed = Buffer.from(file);
    changed[at] ^= 1;
    for (const bad of [changed, file.subarray(0, at)]) {
      expect(() => decodeModel(bad, 'shop.rowcast')).toThrow(/^shop\.rowcast is (damaged|not a Rowcast model)/);
    }
  }
});

test('a newer format or an unknown kind is refused as too new', async () => {
  const newer = Buffer.from(file.toString('latin1').replace('"version":"1"', '"version":"2"'), 'latin1');
  expect(() => decodeModel(newer, 'm')).toThrow(/m is too new: it has format version 2/);
  await expect(openModel(decodeModel(encodeModel({ ...content, kind: 'next' }), 'm'), 'm')).rejects.toThrow(/too new/);
});

test('packed values come back exactly', () => {
  const value = fc.oneof(
    fc.double().map((number) => number + 0),
    fc.maxSafeInteger(),
    fc.string({ unit: 'binary' }),
  );
  fc.assert(
    fc.property(fc.array(value), fc.uint16Array(), (values, codes) => {
      const packer = new Packer();
      packer.values(values);
      packer.numbers(codes);
      const unpacker = new Unpacker(packer.finish());
      expect([unpacker.values(), unpacker.codes()]).toEqual([values, codes]);
    }),
  );
});
