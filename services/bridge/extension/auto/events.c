/* Leaves news for the daemon in the store, as the events of POST /v1/sync. What does not fit is dropped. */
#include "auto/execution.h"
#include "auto/sync.h"
#include "support/json_writer.h"

#include "mb/pg_wchar.h"

#define MAX_TEXT_BYTES 16384

static StringInfo
begin_event(const char *type, const Subject *subject)
{
	StringInfo	out = makeStringInfo();

	appendStringInfo(out, "{\"type\":\"%s\",", type);
	write_subject(out, subject);
	return out;
}

static void
write_text(StringInfo out, const char *key, const char *text)
{
	appendStringInfo(out, ",\"%s\":", key);
	write_string(out, text);
}

static void
add_event(Store *store, StringInfo event, bool is_urgent)
{
	write_literal(event, "},");
	LWLockAcquire(&store->lock, LW_EXCLUSIVE);
	if (store->event_bytes + event->len <= EVENT_BYTES)
	{
		memcpy(store->events + store->event_bytes, event->data, event->len);
		store->event_bytes += event->len;
	}
	is_urgent |= store->event_bytes > EVENT_BYTES / 4;
	store->is_urgent |= is_urgent;
	LWLockRelease(&store->lock);
	if (is_urgent)
		wake_coordinator();
}

/* The statement's own part of a text that may hold several. */
static char *
text_of(const Execution *execution)
{
	const char *text = execution->query->sourceText ? execution->query->sourceText : "";
	const PlannedStmt *plan = execution->postgres;
	int			length = (int) strlen(text);

	if (plan->stmt_location >= 0 && plan->stmt_location + Max(plan->stmt_len, 0) <= length)
	{
		text += plan->stmt_location;
		length = plan->stmt_len > 0 ? plan->stmt_len : length - plan->stmt_location;
	}
	return pnstrdup(text, pg_mbcliplen(text, length, MAX_TEXT_BYTES));
}

static StringInfo
begin_event_of(const char *type, const Execution *execution)
{
	StringInfo	out = begin_event(type, &execution->subject);

	appendStringInfo(out, ",\"queryid\":\"" INT64_FORMAT "\"", execution->source->query_id);
	write_text(out, "postgresPlan", outline_of(execution->postgres));
	return out;
}

void
report_statement(Store *store, const Execution *execution)
{
	StringInfo	out = begin_event_of("statement", execution);

	write_text(out, "text", text_of(execution));
	add_event(store, out, false);
}

void
report_incident(Store *store, const Execution *execution, const Rival *winner, const Verdict *verdict, uint32 calls)
{
	bool		is_flip = winner == NULL || winner->kind == RIVAL_LAST_GOOD;
	StringInfo	out = begin_event_of(is_flip ? "flip" : "rescue", execution);
	double		unix_ms = GetCurrentTimestamp() / 1e3 + (POSTGRES_EPOCH_JDATE - UNIX_EPOCH_JDATE) * 1e3 * SECS_PER_DAY;

	appendStringInfo(out, ",\"at\":%.0f,\"switches\":%u,\"plan\":%u,\"pausedMs\":%.3f,\"chosenMs\":%.3f,\"sufferedCalls\":%u,\"done\":\"%s\"",
					 unix_ms, winner ? verdict->switches : 0, winner ? verdict->plan : 0, execution->rescue.paused_ms,
					 winner ? verdict->chosen_ms : 0, calls, winner == NULL ? "nothing" : is_flip ? "reverted" : "switched");
	if (is_flip)
		appendStringInfo(out, ",\"usualMs\":%.3f", execution->known.habit.good.usual_ms);
	if (winner)
		write_skeleton(out, verdict->skeleton);
	write_text(out, "chosenPlan", winner ? outline_of(winner->candidate.plan) : "");
	write_text(out, "cause", cause_of(execution, winner));
	add_event(store, out, true);
}

void
report_suffering(Store *store, const Subject *subject)
{
	StringInfo	out = begin_event("suffered", subject);

	write_literal(out, ",\"calls\":1");
	add_event(store, out, false);
}

void
report_drop(Store *store, const Subject *subject, const char *why)
{
	StringInfo	out = begin_event("dropped", subject);

	appendStringInfo(out, ",\"why\":\"%s\"", why);
	add_event(store, out, true);
}
