/* One block's question to the daemon: POST /v1/estimate, and what its answer or its failure means. */
#include "daemon/daemon.h"
#include "describe/request.h"

#define MAX_REQUEST_BYTES (1024 * 1024)

static void
write_http_request(StringInfo out, const StringInfoData *body)
{
	initStringInfo(out);
	enlargeStringInfo(out, body->len + 256);
	appendStringInfo(out, "POST /v1/estimate HTTP/1.1\r\nhost: %s\r\n"
					 "content-type: application/json\r\ncontent-length: %d\r\n",
					 settings.daemon[0] == '/' ? "localhost" : settings.daemon, body->len);
	if (settings.token[0] != '\0')
		appendStringInfo(out, "authorization: Bearer %s\r\n", settings.token);
	write_literal(out, "\r\n");
	appendBinaryStringInfo(out, body->data, body->len);
}

static Outcome
outcome_of_status(int status)
{
	switch (status)
	{
		case 400:
		case 413:
		case 422:
			return OUTCOME_REFUSED;
		case 401:
		case 403:
			return OUTCOME_UNAUTHORIZED;
		case 429:
		case 503:
			return OUTCOME_OVERLOADED;
		default:
			return OUTCOME_BAD_REPLY;
	}
}

static Outcome
read_response(Block *block, const HttpResponse *response, Attempt *attempt)
{
	Reply	   *reply = &block->reply;

	if (response->status != 200)
	{
		attempt->detail = psprintf("HTTP %d", response->status);
		return outcome_of_status(response->status);
	}
	reply->counts = palloc(MAX_COUNTS_IN(response->body_length) * sizeof(Count));
	if (!parse_reply(response->body, response->body_length, block->table_count, reply))
	{
		attempt->detail = "not a list of sub-plans with finite, non-negative rows";
		return OUTCOME_BAD_REPLY;
	}
	attempt->detail = reply->declined;
	return reply->length > 0 ? OUTCOME_ANSWERED : OUTCOME_DECLINED;
}

static Outcome
post(Block *block, const StringInfoData *body, Attempt *attempt)
{
	StringInfoData request;
	HttpResponse response;
	Outcome		outcome;

	write_http_request(&request, body);
	PG_TRY();
	{
		outcome = exchange(&request, attempt, &response);
	}
	PG_CATCH();
	{
		/* Or the next statement would read this one's reply. */
		close_connection();
		PG_RE_THROW();
	}
	PG_END_TRY();
	pfree(request.data);
	return outcome == OUTCOME_ANSWERED ? read_response(block, &response, attempt) : outcome;
}

static Outcome
send_block(Block *block, const StringInfoData *body, double *allowance_ms, Attempt *attempt)
{
	/* A statement of many blocks can run out of time with a healthy daemon. */
	bool		is_fair_test = *allowance_ms >= settings.timeout / 2.0;

	attempt->deadline_ms = now_ms() + *allowance_ms;
	/* Another module's hook may plan a statement while the reply is due. With no time, that leaves the connection alone. */
	*allowance_ms = 0;

	Outcome		outcome = post(block, body, attempt);

	*allowance_ms = outcome == OUTCOME_TIMEOUT ? 0 : attempt->deadline_ms - now_ms();
	if (outcome < OUTCOME_TIMEOUT)
		note_success();
	else
	{
		close_connection();
		if (outcome != OUTCOME_TIMEOUT || is_fair_test)
			note_failure(outcome, attempt->detail);
	}
	return outcome;
}

Outcome
ask_daemon(Block *block, double *allowance_ms, Report *report)
{
	double		start_ms = now_ms();
	Attempt		attempt = {.block = block};
	StringInfoData body;
	Outcome		outcome;
	int			requests = 0;

	if (block->table_count == 1 && block->tables[0].rel->baserestrictinfo == NIL)
		return OUTCOME_NOTHING_TO_ESTIMATE;

	initStringInfo(&body);
	if (*allowance_ms <= 0)
		outcome = OUTCOME_TIMEOUT;
	else if (is_backing_off())
		outcome = OUTCOME_BACKING_OFF;
	else if (!write_request(&body, block))
		return OUTCOME_NOTHING_TO_ESTIMATE;
	else if (body.len > MAX_REQUEST_BYTES)
	{
		attempt.detail = "it would be over 1 MB";
		outcome = OUTCOME_REFUSED;
	}
	else if (!claim_attempt())
		outcome = OUTCOME_BACKING_OFF;
	else
	{
		requests = 1;
		outcome = send_block(block, &body, allowance_ms, &attempt);
	}
	pfree(body.data);

	double		elapsed_ms = now_ms() - start_ms;

	count_block(outcome, requests, outcome == OUTCOME_ANSWERED ? block->reply.length : 0, elapsed_ms);
	report->requests += requests;
	report->elapsed_ms += elapsed_ms;
	if (outcome > report->outcome || (outcome == report->outcome && report->detail[0] == '\0'))
		snprintf(report->detail, sizeof(report->detail), "%s", attempt.detail ? attempt.detail : "");
	return outcome;
}
