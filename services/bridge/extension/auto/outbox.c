/* Collects reports, and sends them in batches or with the next question. A batch that cannot be sent is dropped. */
#include "auto/execution.h"
#include "daemon/daemon.h"
#include "support/json_writer.h"

#include "access/xlog.h"
#include "commands/dbcommands.h"
#include "storage/ipc.h"

/* A request takes a fraction of a millisecond, so one for this much work costs well under 1%. */
#define BATCH_MS 100
#define BATCH_BYTES (32 * 1024)
/* A quiet session reports at least this often, if it has a tenth of a batch. */
#define BATCH_AGE_MS 5000
/* A daemon of a release without mode auto is left alone for this long. */
#define UNSUPPORTED_PAUSE_MS 10000

static StringInfoData reports;
static double reported_ms;
static double last_sent_ms;
static double paused_until_ms;

void
write_database(StringInfo out)
{
	/* Kept, since the last reports are sent when the catalogs can no longer be read. */
	static char *json;

	if (json == NULL)
	{
		StringInfoData fields;

		initStringInfo(&fields);
		write_literal(&fields, "\"database\":{\"name\":");
		write_string(&fields, get_database_name(MyDatabaseId));
		appendStringInfo(&fields, ",\"system\":\"" UINT64_FORMAT "\",\"oid\":%u}", GetSystemIdentifier(), MyDatabaseId);
		json = MemoryContextStrdup(TopMemoryContext, fields.data);
	}
	appendStringInfoString(out, json);
}

/* Posts the waiting reports, and `question` if it is not NULL. */
static bool
post(const char *question, double *allowance_ms, Directive *directive)
{
	static double epoch = -1;
	StringInfoData body;
	HttpResponse response = {0};

	initStringInfo(&body);
	write_literal(&body, "{");
	write_database(&body);
	appendStringInfo(&body, ",\"runs\":[%s]%s}", reports.data ? reports.data : "", question ? question : "");
	if (reports.data)
		resetStringInfo(&reports);
	reported_ms = 0;
	last_sent_ms = now_ms();

	bool		is_answered = last_sent_ms >= paused_until_ms &&
		call_daemon("POST", "/v1/guard", &body, allowance_ms, &response) == OUTCOME_ANSWERED &&
		parse_directive(response.body, response.body_length, directive);

	if (response.status == 404)
		paused_until_ms = last_sent_ms + UNSUPPORTED_PAUSE_MS;
	/* Without a daemon nothing checks a plan, so none is kept. */
	if (!is_answered || directive->epoch != epoch)
		end_all_leases();
	if (is_answered)
		epoch = directive->epoch;
	return is_answered;
}

void
send_reports(bool is_urgent, double *allowance_ms)
{
	Directive	reply;

	if (reports.len > 0 && (is_urgent || reported_ms >= BATCH_MS || reports.len >= BATCH_BYTES ||
							(reported_ms >= BATCH_MS / 10 && now_ms() - last_sent_ms >= BATCH_AGE_MS)))
		post(NULL, allowance_ms, &reply);
}

/* Only at an ordinary end of the session: after a FATAL error the connection to the daemon may be in any state. */
static void
send_last_reports(int code, Datum argument)
{
	double		allowance_ms = settings.timeout;

	if (code == 0)
		send_reports(true, &allowance_ms);
}

bool
ask_for_directive(const Subject *subject, bool is_explained, double *allowance_ms, Directive *directive)
{
	if (reports.data == NULL)
	{
		MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

		initStringInfo(&reports);
		MemoryContextSwitchTo(caller);
		before_shmem_exit(send_last_reports, 0);
	}
	return post(psprintf(",\"ask\":{\"userid\":%u,\"queryid\":\"" INT64_FORMAT "\",\"situation\":%u,\"explain\":%s}",
						 subject->user, subject->query_id, subject->situation, is_explained ? "true" : "false"),
				allowance_ms, directive);
}

/* A session that only ever fails does not get to send, so the queue has a limit. */
void
queue_report(const StringInfoData *report, double ms)
{
	if (reports.data == NULL || reports.len > 4 * BATCH_BYTES)
		return;
	if (reports.len > 0)
		appendStringInfoChar(&reports, ',');
	appendBinaryStringInfo(&reports, report->data, report->len);
	reported_ms += ms;
}
