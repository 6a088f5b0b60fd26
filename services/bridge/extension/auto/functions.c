/* The SQL functions behind rowcast_statements, and those that overrule a verdict. The daemon holds the state. */
#include "auto/execution.h"
#include "daemon/daemon.h"
#include "support/json_writer.h"

#include "catalog/pg_authid.h"
#include "mb/pg_wchar.h"
#include "utils/acl.h"
#include "utils/builtins.h"

/* A person waits for these, not a plan. */
#define WAIT_MS 5000

PG_FUNCTION_INFO_V1(rowcast_statements_page);
PG_FUNCTION_INFO_V1(rowcast_pin);
PG_FUNCTION_INFO_V1(rowcast_unpin);
PG_FUNCTION_INFO_V1(rowcast_reset);

/* Returns the body of the daemon's answer to `fields`, which are JSON's and start with a comma. */
static char *
call_guard(const char *path, const char *fields)
{
	double		allowance_ms = Max(settings.timeout, WAIT_MS);
	StringInfoData body;
	HttpResponse response;

	initStringInfo(&body);
	write_literal(&body, "{");
	write_database(&body);
	appendStringInfo(&body, "%s}", fields);
	send_reports(true, &allowance_ms);

	Outcome		outcome = call_daemon("POST", path, &body, &allowance_ms, &response);
	char	   *text = response.body ? pnstrdup(response.body, response.body_length) : "";

	if (response.status == 404)
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
						errmsg("rowcast: the daemon at %s has no mode auto", settings.daemon),
						errhint("Upgrade the daemon.")));
	if (outcome != OUTCOME_ANSWERED && outcome != OUTCOME_REFUSED)
		ereport(ERROR, (errcode(ERRCODE_CONNECTION_FAILURE), errmsg("rowcast: %s", outcome_text(outcome)),
						errdetail("The daemon at %s keeps what is known of statements.", settings.daemon),
						errhint("\"rowcast doctor\" names the fault and its fix.")));
	pg_verifymbstr(text, strlen(text), false);
	if (outcome == OUTCOME_REFUSED)
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE), errmsg("rowcast: the daemon refused the request"),
						errdetail_internal("%s", text)));
	return text;
}

/*
 * The statements after a given one, as JSON. The daemon hides other roles' unless this one may see all statistics, and
 * keeps to ASCII for a database that might not have every character.
 */
Datum
rowcast_statements_page(PG_FUNCTION_ARGS)
{
	StringInfoData fields;

	initStringInfo(&fields);
	appendStringInfo(&fields, ",\"userid\":%u,\"seesAll\":%s,\"ascii\":%s,\"offset\":%d", GetUserId(),
					 has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_STATS) ? "true" : "false",
					 GetDatabaseEncoding() == PG_UTF8 ? "false" : "true", Max(PG_GETARG_INT32(0), 0));
	PG_RETURN_TEXT_P(cstring_to_text(call_guard("/v1/statements", fields.data)));
}

/* Sends one command, and returns how many statements it applied to. `choice` may be NULL. */
static int64
overrule(const char *action, FunctionCallInfo fcinfo, const char *choice)
{
	StringInfoData fields;

	initStringInfo(&fields);
	appendStringInfo(&fields, ",\"action\":\"%s\"", action);
	if (!PG_ARGISNULL(0))
		appendStringInfo(&fields, ",\"queryid\":\"" INT64_FORMAT "\"", PG_GETARG_INT64(0));
	if (choice)
	{
		write_literal(&fields, ",\"choice\":");
		write_string(&fields, choice);
	}

	const char *count = strchr(call_guard("/v1/verdicts", fields.data), ':');
	int64		statements = count ? strtoll(count + 1, NULL, 10) : 0;

	end_all_leases();
	if (statements == 0 && strcmp(action, "reset") != 0)
		ereport(ERROR, (errcode(ERRCODE_UNDEFINED_OBJECT),
						errmsg("rowcast: no statement with query id " INT64_FORMAT " is watched in this database",
							   PG_GETARG_INT64(0)),
						errhint("The view rowcast_statements lists those that are.")));
	return statements;
}

Datum
rowcast_pin(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(overrule("pin", fcinfo, text_to_cstring(PG_GETARG_TEXT_PP(1))));
}

Datum
rowcast_unpin(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(overrule("unpin", fcinfo, NULL));
}

Datum
rowcast_reset(PG_FUNCTION_ARGS)
{
	PG_RETURN_INT64(overrule("reset", fcinfo, NULL));
}
