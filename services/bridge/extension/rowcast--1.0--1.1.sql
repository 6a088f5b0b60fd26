\echo Use "ALTER EXTENSION rowcast UPDATE" to load this file. \quit

CREATE FUNCTION rowcast_statements_page(skipped integer) RETURNS json
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE;

-- A reply has a limit on its size, so the daemon gives the rows in pages.
CREATE VIEW rowcast_statements AS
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
    chosen_plan text);

CREATE FUNCTION rowcast_pin(queryid bigint, choice text) RETURNS bigint
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE;

CREATE FUNCTION rowcast_unpin(queryid bigint) RETURNS bigint
AS 'MODULE_PATHNAME' LANGUAGE C STRICT VOLATILE PARALLEL UNSAFE;

CREATE FUNCTION rowcast_reset(queryid bigint DEFAULT NULL) RETURNS bigint
AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL UNSAFE;

GRANT SELECT ON rowcast_statements TO PUBLIC;
REVOKE ALL ON FUNCTION rowcast_pin(bigint, text), rowcast_unpin(bigint), rowcast_reset(bigint) FROM PUBLIC;
