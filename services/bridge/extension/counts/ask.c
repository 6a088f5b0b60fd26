/* One block's question to the daemon: POST /v1/estimate, and what its answer or its failure means. */
#include "counts/ask.h"
#include "describe/request.h"
#include "report/report.h"

/* The connection on which the daemon refused the tables' state. Older daemons refuse any field that they do not know. */
static uint64 stateless_connection;

/* The connection whose latest reply had notes. */
static uint64 noting_connection;

bool
has_daemon_allowed_probes(void)
{
	return noting_connection == connection_number() && is_connection_idle();
}

/* Parses a successful response into the block's reply. */
static Outcome
read_counts(DaemonCall *call)
{
	const HttpResponse *response = &call->response;
	QueryBlock *block = call->argument;
	Reply	   *reply = &block->reply;

	reply->counts = palloc(MAX_COUNTS_IN(response->body_length) * sizeof(Count));
	if (!parse_reply(response->body, response->body_length, block->table_count, reply))
	{
		/* Counts from execution are added to this reply later, so none of what was read may stay. */
		memset(reply, 0, sizeof(Reply));
		call->detail = "not a list of sub-plans with finite, non-negative rows";
		return OUTCOME_BAD_REPLY;
	}
	noting_connection = reply->has_notes ? connection_number() : 0;
	call->detail = reply->declined;
	return reply->length > 0 ? OUTCOME_ANSWERED : OUTCOME_DECLINED;
}

/* Writes the request again, without the tables' state, and sends it. */
static Outcome
resend_without_state(DaemonCall *call, StringInfo body, double *allowance_ms)
{
	QueryBlock *block = call->argument;

	block->with_state = false;
	block->keys = NIL;
	for (int i = 0; i < block->table_count; i++)
		block->tables[i].tuples = block->tables[i].capacity = 0;
	resetStringInfo(body);
	write_request(body, block);
	return perform_call(call, allowance_ms);
}

/* Answers the request from the cache, or else sends it in the form that this daemon takes. */
static Outcome
get_reply(DaemonCall *call, StringInfo body, double *allowance_ms)
{
	QueryBlock *block = call->argument;
	uint64		key = cache_key(body);
	MergeRanges ranges;
	Outcome		outcome;

	if (find_cached_reply(key, &call->response, &ranges))
	{
		outcome = read_counts(call);
		/* A plan without counts must be exactly PostgreSQL's, and an index's ends may have moved a little. */
		if (outcome == OUTCOME_ANSWERED && block->planning->report.mode == MODE_ON)
			restore_merge_ranges(block, ranges);
		return outcome;
	}

	outcome = perform_call(call, allowance_ms);
	/* Without that header, the daemon no longer promises to close the connection when its models change. */
	if (call->response.status != 0 && call->response.cache_seconds == 0)
		clear_cache();
	if (outcome == OUTCOME_ANSWERED || outcome == OUTCOME_DECLINED)
		cache_reply(key, &call->response, block);
	if (!block->with_state || (call->response.status != 400 && call->response.status != 422))
		return outcome;
	outcome = resend_without_state(call, body, allowance_ms);
	if (call->response.status == 200)
		stateless_connection = connection_number();
	return outcome;
}

/* Gets the block's counts, and records the outcome in the statistics and in the statement's report. */
Outcome
ask_daemon(QueryBlock *block)
{
	double	   *allowance_ms = block->planning->allowance_ms;
	Report	   *report = &block->planning->report;
	double		start_ms = now_ms();
	StringInfoData body;
	DaemonCall	call = {
		.method = "POST", .path = "/v1/estimate", .body = &body,
		.route_is_required = true, .while_waiting = work_ahead, .argument = block, .read = read_counts,
	};
	Outcome		outcome;

	if (!block->must_ask && block->table_count == 1 && block->tables[0].rel->baserestrictinfo == NIL)
		return OUTCOME_NOTHING_TO_ESTIMATE;

	initStringInfo(&body);
	block->with_state = stateless_connection != connection_number();
	if (*allowance_ms <= 0)
		outcome = OUTCOME_TIMEOUT;
	else if (!has_cached_replies() && is_backing_off())
		outcome = OUTCOME_BACKING_OFF;
	else
	{
		bool		is_judgeable = write_request(&body, block);

		if (!is_judgeable && !block->must_ask)
			return OUTCOME_NOTHING_TO_ESTIMATE;
		outcome = get_reply(&call, &body, allowance_ms);
		/* A model that was given nothing to judge has not declined. */
		if (!is_judgeable && outcome == OUTCOME_DECLINED && block->reply.declined[0] == '\0')
			outcome = OUTCOME_ANSWERED;
	}
	pfree(body.data);

	double		elapsed_ms = now_ms() - start_ms;

	count_block(outcome, call.was_sent, outcome == OUTCOME_ANSWERED ? block->reply.length : 0, elapsed_ms);
	report->requests += call.was_sent;
	report->elapsed_ms += elapsed_ms;
	if (outcome > report->outcome || (outcome == report->outcome && report->detail[0] == '\0'))
		snprintf(report->detail, sizeof(report->detail), "%s", call.detail ? call.detail : "");
	return outcome;
}
