/* The SQL functions behind the views, and those that overrule a verdict. The daemon holds the state. */
#include "auto/sync.h"
#include "daemon/daemon.h"
#include "support/json_writer.h"

#include "catalog/pg_authid.h"
#include "mb/pg_wchar.h"
#include "miscadmin.h"
#include "utils/acl.h"
#include "utils/builtins.h"

/* A person waits for these, not a plan. */
#define WAIT_MS 5000
/* A century. It keeps the number short, and finite. */
#define LONGEST_WINDOW_SECONDS 3.2e9

PG_FUNCTION_INFO_V1(rowcast_statements_page);
PG_FUNCTION_INFO_V1(rowcast_incidents_page);
PG_FUNCTION_INFO_V1(rowcast_summary);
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
	/* The caller's own calls must show in a view, and must not bring back a statement that is being reset. */
	await_sync();

	Outcome		outcome = call_daemon("POST", path, &body, &allowance_ms, &response);
	char	   *text = response.body ? pnstrdup(response.body, response.body_length) : "";

	if (response.status == 404)
		ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED),
						errmsg("rowcast: the daemon at %s is older than this extension", settings.daemon),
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

static void
write_window(StringInfo fields, double seconds)
{
	if (!(seconds > 0))
		ereport(ERROR, (errcode(ERRCODE_INVALID_PARAMETER_VALUE),
						errmsg("rowcast: the number of seconds must be greater than zero")));
	appendStringInfo(fields, ",\"windowMs\":%.0f", 1000 * Min(seconds, LONGEST_WINDOW_SECONDS));
}

/*
 * The rows after a given one, as JSON. The daemon hides other roles' unless this one may see all statistics, and keeps
 * to ASCII for a database that might not have every character. A second argument is a window in seconds.
 */
static text *
read_page(const char *path, FunctionCallInfo fcinfo)
{
	StringInfoData fields;

	initStringInfo(&fields);
	appendStringInfo(&fields, ",\"userid\":%u,\"seesAll\":%s,\"ascii\":%s,\"offset\":%d", GetUserId(),
					 has_privs_of_role(GetUserId(), ROLE_PG_READ_ALL_STATS) ? "true" : "false",
					 GetDatabaseEncoding() == PG_UTF8 ? "false" : "true", Max(PG_GETARG_INT32(0), 0));
	if (PG_NARGS() > 1)
		write_window(&fields, PG_GETARG_FLOAT8(1));
	return cstring_to_text(call_guard(path, fields.data));
}

Datum
rowcast_statements_page(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(read_page("/v1/statements", fcinfo));
}

Datum
rowcast_incidents_page(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(read_page("/v1/incidents", fcinfo));
}

/* This database's headline and advice, which name no statement. */
Datum
rowcast_summary(PG_FUNCTION_ARGS)
{
	StringInfoData fields;

	initStringInfo(&fields);
	if (!PG_ARGISNULL(0))
		write_window(&fields, PG_GETARG_FLOAT8(0));
	PG_RETURN_TEXT_P(cstring_to_text(call_guard("/v1/summary", fields.data)));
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

	/* The change must hold for the caller's next statement. */
	await_sync();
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
