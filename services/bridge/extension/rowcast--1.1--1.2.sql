\echo Use "ALTER EXTENSION rowcast UPDATE" to load this file. \quit

-- The same rows, with their sums over the last so many seconds.
CREATE FUNCTION rowcast_statements_page(skipped integer, seconds double precision) RETURNS json
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE;

CREATE FUNCTION rowcast_incidents_page(skipped integer) RETURNS json
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE;

CREATE FUNCTION rowcast_summary(seconds double precision DEFAULT NULL) RETURNS json
AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL UNSAFE;

-- Replacing the view keeps its grants, and the views that are built on it.
CREATE OR REPLACE VIEW rowcast_statements AS
WITH RECURSIVE pages (page) AS (
    SELECT rowcast_statements_page(0)
    UNION ALL
    SELECT rowcast_statements_page((page ->> 'next')::integer) FROM pages WHERE page ->> 'next' IS NOT NULL
)
SELECT statement.*
FROM pages, json_to_recordset(page -> 'statements') AS statement (
    database text,
    dbid oid,
    userid oid,
    queryid bigint,
    query text,
    calls bigint,
    state text,
    choice text,
    postgres_ms double precision,
    chosen_ms double precision,
    saved_ms double precision,
    trial_ms double precision,
    total_ms double precision,
    reason text,
    postgres_plan text,
    chosen_plan text,
    shape bigint,
    queryids bigint[],
    cause text,
    postgres_floor_ms double precision,
    saved_is_floor boolean,
    wasted_ms double precision,
    slow_ms double precision,
    p95_ms double precision,
    max_ms double precision,
    rescued_calls bigint,
    cancelled_calls bigint,
    last_call timestamptz);

CREATE VIEW rowcast_incidents AS
WITH RECURSIVE pages (page) AS (
    SELECT rowcast_incidents_page(0)
    UNION ALL
    SELECT rowcast_incidents_page((page ->> 'next')::integer) FROM pages WHERE page ->> 'next' IS NOT NULL
)
SELECT incident.*
FROM pages, json_to_recordset(page -> 'incidents') AS incident (
    database text,
    dbid oid,
    userid oid,
    queryid bigint,
    query text,
    kind text,
    first_at timestamptz,
    last_at timestamptz,
    occurrences bigint,
    suffered_calls bigint,
    cause text,
    action text,
    choice text,
    usual_ms double precision,
    paused_ms double precision,
    chosen_ms double precision,
    postgres_plan text,
    chosen_plan text);

GRANT SELECT ON rowcast_incidents TO PUBLIC;
