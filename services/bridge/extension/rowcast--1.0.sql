\echo Use "CREATE EXTENSION rowcast" to load this file. \quit

CREATE FUNCTION rowcast_stats(
    OUT outcome text,
    OUT fallback boolean,
    OUT blocks bigint,
    OUT requests bigint,
    OUT counts bigint,
    OUT total_ms double precision)
RETURNS SETOF record
AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL RESTRICTED ROWS 10;

CREATE FUNCTION rowcast_stats_reset() RETURNS void
AS 'MODULE_PATHNAME' LANGUAGE C VOLATILE PARALLEL RESTRICTED;

CREATE VIEW rowcast_stats AS SELECT * FROM rowcast_stats();

GRANT SELECT ON rowcast_stats TO PUBLIC;
REVOKE ALL ON FUNCTION rowcast_stats_reset() FROM PUBLIC;
