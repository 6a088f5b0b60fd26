#!/bin/sh
# Creates the role that the daemon trains as. It may read tables and nothing more.
# The image runs this in a new cluster. For an existing one, run it by hand in the container.
set -e
if [ -n "${ROWCAST_ROLE_PASSWORD:-}" ]; then
  psql --no-psqlrc --quiet --set ON_ERROR_STOP=1 --username "${POSTGRES_USER:-postgres}" \
    --dbname "${POSTGRES_DB:-${POSTGRES_USER:-postgres}}" <<'SQL'
\set password `printenv ROWCAST_ROLE_PASSWORD`
SELECT 'CREATE ROLE rowcast' WHERE to_regrole('rowcast') IS NULL \gexec
ALTER ROLE rowcast LOGIN PASSWORD :'password';
ALTER ROLE rowcast SET default_transaction_read_only = on;
SELECT to_regrole('pg_read_all_data') IS NOT NULL AS has_reading_role \gset
\if :has_reading_role
  GRANT pg_read_all_data TO rowcast;
\else
  -- PostgreSQL 13: today's tables, and those that this user creates later.
  SELECT format('GRANT USAGE ON SCHEMA %1$I TO rowcast; GRANT SELECT ON ALL TABLES IN SCHEMA %1$I TO rowcast', nspname)
  FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema' \gexec
  ALTER DEFAULT PRIVILEGES GRANT USAGE ON SCHEMAS TO rowcast;
  ALTER DEFAULT PRIVILEGES GRANT SELECT ON TABLES TO rowcast;
\endif
SQL
fi
