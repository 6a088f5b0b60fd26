/* One HTTP request to the daemon, on any route: its time limit, the back-off, and what each status means. */
#include "daemon/daemon.h"
#include "support/json_writer.h"

/* Another module's hook may run a statement while a response is due. That statement must leave the connection alone. */
static bool is_in_flight;

bool		daemon_takes_observations;

/* Writes the request line, the headers and the body. */
static void
write_http_request(StringInfo out, const DaemonCall *call)
{
	int			length = call->body ? call->body->len : 0;

	initStringInfo(out);
	enlargeStringInfo(out, length + 256);
	appendStringInfo(out, "%s %s HTTP/1.1\r\nhost: %s\r\nrowcast-cache: 1\r\n", call->method, call->path,
					 settings.daemon[0] == '/' ? "localhost" : settings.daemon);
	if (settings.token[0] != '\0')
		appendStringInfo(out, "authorization: Bearer %s\r\n", settings.token);
	/* The daemon is quickest with a head whose only change is at its end. */
	if (call->body)
		appendStringInfo(out, "content-type: application/json\r\ncontent-length: %d\r\n", length);
	write_literal(out, "\r\n");
	if (call->body)
		appendBinaryStringInfo(out, call->body->data, length);
}

/* What an HTTP status says about the request and about the daemon's health. */
static Outcome
outcome_of_status(int status, bool route_is_required)
{
	switch (status)
	{
		case 400:
		case 413:
		case 422:
			return OUTCOME_REFUSED;
		case 404:
		case 405:
			return route_is_required ? OUTCOME_BAD_REPLY : OUTCOME_REFUSED;
		case 401:
		case 403:
			return OUTCOME_UNAUTHORIZED;
		case 429:
		case 503:
			return OUTCOME_OVERLOADED;
		default:
			return status < 300 ? OUTCOME_ANSWERED : OUTCOME_BAD_REPLY;
	}
}

/* Sends the request and reads the response. An error, such as a cancel, drops the connection. */
static Outcome
send_and_receive(DaemonCall *call, Attempt *attempt)
{
	StringInfoData request;
	Outcome		outcome;

	write_http_request(&request, call);
	is_in_flight = true;
	PG_TRY();
	{
		outcome = exchange(&request, attempt, &call->response);
	}
	PG_CATCH();
	{
		/* Otherwise the next statement would read this one's response. */
		is_in_flight = false;
		close_connection();
		PG_RE_THROW();
	}
	PG_END_TRY();
	is_in_flight = false;
	pfree(request.data);
	call->detail = attempt->detail;
	if (outcome != OUTCOME_ANSWERED)
	{
		call->response = (HttpResponse) {0};
		return outcome;
	}
	if (call->route_is_required)
		daemon_takes_observations = call->response.takes_observations;
	outcome = outcome_of_status(call->response.status, call->route_is_required);
	if (outcome != OUTCOME_ANSWERED)
	{
		call->detail = psprintf("HTTP %d", call->response.status);
		return outcome;
	}
	return call->read ? call->read(call) : outcome;
}

Outcome
perform_call(DaemonCall *call, double *allowance_ms)
{
	if (*allowance_ms <= 0 || is_in_flight)
		return OUTCOME_TIMEOUT;
	if (call->body && call->body->len > MAX_REQUEST_BYTES)
	{
		call->detail = "it would be over 1 MB";
		return OUTCOME_REFUSED;
	}
	/* A pause spares statements their wait. Whoever would wait longer than a statement, as a view's reader does, still asks. */
	if (*allowance_ms <= settings.timeout && !claim_attempt())
		return OUTCOME_BACKING_OFF;

	/* A statement of many blocks can run out of time with a healthy daemon. */
	bool		is_fair_test = *allowance_ms >= settings.timeout / 2.0;
	Attempt		attempt = {.deadline_ms = now_ms() + *allowance_ms, .while_waiting = call->while_waiting, .argument = call->argument};

	call->was_sent = true;

	Outcome		outcome = send_and_receive(call, &attempt);

	*allowance_ms = outcome == OUTCOME_TIMEOUT ? 0 : attempt.deadline_ms - now_ms();
	if (outcome < OUTCOME_TIMEOUT)
		note_success();
	else
	{
		close_connection();
		if (outcome != OUTCOME_TIMEOUT || is_fair_test)
			note_failure(outcome, call->detail);
	}
	return outcome;
}

Outcome
call_daemon(const char *method, const char *path, const StringInfoData *body, double *allowance_ms,
			HttpResponse *response)
{
	DaemonCall	call = {.method = method, .path = path, .body = body};
	Outcome		outcome = perform_call(&call, allowance_ms);

	*response = call.response;
	return outcome;
}
