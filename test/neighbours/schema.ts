/** A hypertable of 42 chunks, a table with a spatial index, and one with an approximate vector index. */
export const NEIGHBOURS_SQL = `
  CREATE EXTENSION timescaledb; CREATE EXTENSION postgis; CREATE EXTENSION vector; CREATE EXTENSION hypopg;
  CREATE TABLE devices (id integer PRIMARY KEY, kind integer, place geometry(Point));
  INSERT INTO devices SELECT i, i % 10, ST_Point(i % 25, i / 25) FROM generate_series(1, 500) i;
  CREATE INDEX devices_place ON devices USING gist (place);
  CREATE TABLE items (id integer PRIMARY KEY, device integer, shelf integer, embedding vector(2));
  INSERT INTO items SELECT i, 1 + i % 500, i % 10, ARRAY[sin(i), cos(i * 3)] FROM generate_series(1, 1500) i;
  CREATE INDEX items_embedding ON items USING hnsw (embedding vector_l2_ops);
  CREATE TABLE readings (at timestamp NOT NULL, device integer, value integer);
  CREATE TABLE no_readings (LIKE readings);
  SELECT create_hypertable(name, by_range('at', interval '1 day')) FROM unnest('{readings,no_readings}'::regclass[]) name;
  INSERT INTO readings
    SELECT timestamp '2024-01-01' + i * interval '30 min', 1 + i % 50, i % 7 FROM generate_series(0, 2015) i;
  CREATE TABLE zones (id integer, device integer) PARTITION BY HASH (id);
  CREATE TABLE zones_0 PARTITION OF zones FOR VALUES WITH (MODULUS 2, REMAINDER 0);
  CREATE TABLE zones_1 PARTITION OF zones FOR VALUES WITH (MODULUS 2, REMAINDER 1);
  INSERT INTO zones SELECT i, i % 60 FROM generate_series(1, 100) i;
  ANALYZE`;

/** The index looks at 40 neighbours, of which the filter keeps fewer than the limit. A sort would fill the limit. */
export const NEAREST = "SELECT id FROM items WHERE shelf < 8 ORDER BY embedding <-> '[0,0]' LIMIT 38";

const COUNTED = [
  'devices d JOIN readings r ON r.device = d.id WHERE d.kind = 1',
  'readings r JOIN devices d ON r.device = d.id WHERE d.kind = 1 AND r.value = 3',
  "devices d LEFT JOIN readings r ON r.device = d.id AND r.at > '2024-02-01' WHERE d.kind < 3",
  "devices d JOIN readings r ON r.device = d.id WHERE d.kind = 1 AND r.at > '2030-01-01'",
  'devices d JOIN readings r ON r.device = d.id WHERE d.kind = 1 AND r.at < now()',
  'devices d LEFT JOIN no_readings r ON r.device = d.id WHERE d.kind = 1',
  'devices d WHERE d.kind = 2 AND EXISTS (SELECT FROM readings r WHERE r.device = d.id AND r.value = 0)',
  'zones z JOIN devices d ON d.id = z.device JOIN readings r ON r.device = d.id WHERE z.id < 30',
  'devices d, readings a, readings b WHERE a.device = d.id AND b.at = a.at AND d.kind = 4',
  'devices d JOIN (SELECT device FROM readings UNION ALL SELECT device FROM items) u ON u.device = d.id WHERE kind = 1',
  'devices d, LATERAL (SELECT FROM readings r WHERE r.device = d.id ORDER BY at DESC LIMIT 2) l WHERE d.id < 9',
  'devices d JOIN _timescaledb_internal._hyper_1_1_chunk c ON c.device = d.id WHERE d.kind = 1 AND c.value > 1',
  'devices a JOIN devices b ON ST_DWithin(a.place, b.place, 1) WHERE a.kind = 1',
  'devices d JOIN items i ON i.device = d.id WHERE ST_Intersects(d.place, ST_MakeEnvelope(0, 0, 5, 5)) AND shelf = 1',
  "items i JOIN devices d ON i.device = d.id WHERE i.embedding <-> '[0,0]' < 0.5 AND d.kind = 3",
];

/** Each gives the same rows in the same order under any correct plan. */
export const STATEMENTS = [
  ...COUNTED.map((from) => `SELECT count(*) FROM ${from}`),
  NEAREST,
  'SELECT id FROM devices WHERE kind = 1 ORDER BY place <-> ST_Point(3.1, 7.37) LIMIT 3',
  `SELECT time_bucket('1 week', at), first(value, at), count(*) FROM devices d JOIN readings r ON r.device = d.id
    WHERE d.kind = 1 GROUP BY 1 ORDER BY 1`,
  'SELECT at FROM devices d JOIN readings r ON r.device = d.id WHERE d.kind = 1 ORDER BY at DESC LIMIT 5',
  `WITH changed AS (UPDATE readings r SET value = 0 FROM devices d WHERE r.device = d.id AND d.kind = 1 RETURNING 1)
    SELECT count(*) FROM changed`,
  `DELETE FROM readings r USING devices d WHERE r.device = d.id AND d.kind = 1 AND r.at < '2024-01-09';
    SELECT count(*) FROM readings`,
];
