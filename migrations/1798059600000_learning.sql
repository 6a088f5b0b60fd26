-- Up Migration

ALTER TABLE rowcast.runs ADD COLUMN auto_executions integer;
ALTER TABLE rowcast.executions ADD COLUMN jit text;

CREATE TABLE rowcast.learning (
  run text NOT NULL REFERENCES rowcast.runs ON DELETE CASCADE,
  target text NOT NULL,
  workload text NOT NULL,
  query integer NOT NULL,
  arm text NOT NULL,
  execution integer NOT NULL,
  at timestamptz NOT NULL,
  outcome text NOT NULL CHECK (outcome IN ('ok', 'timeout', 'error')),
  error text,
  ms double precision NOT NULL,
  trial_ms double precision,
  result_hash text,
  state text,
  choice text,
  reason text,
  PRIMARY KEY (run, target, workload, query, arm, execution)
);

COMMENT ON TABLE rowcast.learning IS 'The executions from which the auto arm learned, and runs of PostgreSQL''s plan among them';

-- Down Migration

DROP TABLE rowcast.learning;
ALTER TABLE rowcast.executions DROP COLUMN jit;
ALTER TABLE rowcast.runs DROP COLUMN auto_executions;
