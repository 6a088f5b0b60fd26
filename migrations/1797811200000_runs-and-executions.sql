-- Up Migration

CREATE TABLE rowcast.runs (
  run text PRIMARY KEY,
  started_at timestamptz NOT NULL,
  rowcast_version text NOT NULL,
  seed bigint NOT NULL,
  repeats integer NOT NULL,
  timeout_ms integer NOT NULL,
  arms text[] NOT NULL
);

CREATE TABLE rowcast.executions (
  run text NOT NULL REFERENCES rowcast.runs ON DELETE CASCADE,
  target text NOT NULL,
  workload text NOT NULL,
  scenario text,
  split text,
  query integer NOT NULL,
  line integer NOT NULL,
  sql text NOT NULL,
  query_id bigint,
  arm text NOT NULL,
  round integer NOT NULL,
  at timestamptz NOT NULL,
  outcome text NOT NULL CHECK (outcome IN ('ok', 'timeout', 'error')),
  error text,
  planning_ms double precision,
  execution_ms double precision,
  plan jsonb,
  counts_applied integer,
  result_rows bigint,
  result_hash text,
  model_kind text,
  model_checksum text,
  server_version text NOT NULL,
  settings jsonb NOT NULL,
  hardware jsonb NOT NULL,
  PRIMARY KEY (run, target, workload, query, arm, round)
);

COMMENT ON COLUMN rowcast.executions.round IS '0 warms up and takes the result; the others are timed';

-- Down Migration

DROP TABLE rowcast.executions, rowcast.runs;
