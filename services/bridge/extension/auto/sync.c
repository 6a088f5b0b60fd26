/*
 * Tells the daemon what has happened in a database, and takes its verdicts and pins. The coordinator does that twice a
 * second. A backend does it only for a SQL function, or if nobody has for seconds.
 */
#include "auto/candidate.h"
#include "auto/replies.h"
#include "auto/sync.h"
#include "daemon/daemon.h"
#include "support/json_writer.h"

#include "utils/builtins.h"

/* A daemon that refuses connections for this long has been stopped, and is not just restarting. */
#define RESTART_GRACE_MS 15000
#define OVERDUE_MS 5000
/* A request stays well under the daemon's limit of 1 MB. The rest waits for the next. */
#define MAX_RUNS_BYTES (256 * 1024)
/* A person waits for the SQL functions, not a plan. */
#define PERSON_WAIT_MS 5000
#define MAX_PAGES 64

typedef struct Collecting
{
	StringInfo	out;
	double		unwatched_ms;
} Collecting;

void
write_subject(StringInfo out, const Subject *subject)
{
	appendStringInfo(out, "\"userid\":%u,\"shape\":\"" INT64_FORMAT "\",\"situation\":%u", subject->user, (int64) subject->shape,
					 subject->situation);
}

void
write_skeleton(StringInfo out, const uint8 *bytes)
{
	Skeleton	skeleton;

	if (!has_skeleton(bytes))
		return;
	memcpy(&skeleton, bytes, sizeof(skeleton));
	write_literal(out, ",\"skeleton\":\"");
	for (size_t i = 0; i < skeleton_size(&skeleton); i++)
		appendStringInfo(out, "%02x", bytes[i]);
	write_literal(out, "\"");
}

static void
write_tally(StringInfo out, const Tally *tally)
{
	static const char *const names[CALL_ENDS] = {"postgres", "cancelled", "chosen", "rescued"};

	for (int end = 0; end < CALL_ENDS; end++)
		if (tally->calls[end] > 0)
			appendStringInfo(out, ",\"%sCalls\":%u,\"%sMs\":%.3f", names[end], tally->calls[end], names[end], tally->ms[end]);
	appendStringInfo(out, ",\"lostCalls\":%u,\"wastedMs\":%.3f,\"trialMs\":%.3f,\"maxMs\":%.3f,\"histogram\":[", tally->lost_calls,
					 tally->wasted_ms, tally->trial_ms, tally->max_ms);
	for (int i = 0; i < HISTOGRAM_BUCKETS; i++)
		appendStringInfo(out, i == 0 ? "%u" : ",%u", tally->histogram[i]);
	write_literal(out, "]");
}

static void
collect_tally(const Subject *subject, Record *record, void *argument)
{
	Collecting *collecting = argument;
	StringInfo	out = collecting->out;

	if (!record->has_news || out->len > MAX_RUNS_BYTES)
		return;
	if (subject->situation == 0)
		collecting->unwatched_ms += record->tally.ms[CALL_POSTGRES];
	else
	{
		write_separator(out);
		write_literal(out, "{");
		write_subject(out, subject);
		appendStringInfo(out, ",\"queryid\":\"" INT64_FORMAT "\"", record->query_id);
		write_tally(out, &record->tally);
		write_literal(out, "}");
	}
	record->has_news = false;
	record->tally = (Tally) {0};
}

/* Takes the news out of the store. Events go second, so that no call is counted before its statement is described. */
static void
write_request(StringInfo out, Store *store)
{
	Collecting	collecting = {out, 0};

	appendStringInfo(out, "{%s,\"store\":%u,\"runs\":[", store->database_json, store->id);
	visit_records(store, collect_tally, &collecting);
	appendStringInfo(out, "],\"unwatchedMs\":%.3f,\"events\":[", collecting.unwatched_ms);
	LWLockAcquire(&store->lock, LW_EXCLUSIVE);
	appendBinaryStringInfo(out, store->events, Max(store->event_bytes - 1, 0));
	appendStringInfo(out, "],\"sequence\":%u", ++store->sequence);
	store->event_bytes = 0;
	store->is_urgent = false;
	LWLockRelease(&store->lock);
}

static void
forget_record(const Subject *subject, Record *record, void *unused)
{
	clear_record(record);
}

static void
take_verdict(Store *store, const SyncedVerdict *synced)
{
	Record	   *record = lock_record(store, &synced->subject, synced->is_reset ? RECORD_WRITE : RECORD_CREATE);

	if (synced->is_reset)
		forget_jobs(store, &synced->subject);
	if (record == NULL)
		return;
	if (synced->is_reset)
		clear_record(record);
	else
	{
		record->is_audited = synced->is_proven;
		record->is_described = true;
		record->is_searched |= synced->search_after_ms > 0;
		record->search_after_ms = synced->search_after_ms;
		record->search_over_ms = synced->search_over_ms;
		set_verdict(record, &synced->verdict);
	}
	unlock_record(store, record);
}

/* The store's lock is held throughout, so that a reply that was overtaken cannot undo a newer one. */
static void
take_reply(Store *store, const SyncReply *reply)
{
	LWLockAcquire(&store->lock, LW_EXCLUSIVE);
	if (reply->epoch != store->epoch || reply->version >= store->version)
	{
		/* Two requests may be told of one reset, and the second must not drop what has happened since. */
		if (reply->forgets && (reply->epoch != store->epoch || reply->forget_version > store->version))
		{
			visit_records(store, forget_record, NULL);
			forget_jobs(store, NULL);
		}
		for (int i = 0; i < reply->verdict_count; i++)
			take_verdict(store, &reply->verdicts[i]);
		memcpy(store->pins, reply->pins, reply->pin_count * sizeof(Pin));
		store->pin_count = reply->pin_count;
		store->epoch = reply->epoch;
		store->version = reply->version;
	}
	store->is_urgent |= reply->has_more;
	store->off_at_ms = INFINITY;
	LWLockRelease(&store->lock);

	for (int i = 0; i < reply->undescribed_count; i++)
	{
		Record	   *record = lock_record(store, &reply->undescribed[i], RECORD_WRITE);

		if (record == NULL)
			continue;
		record->is_described = false;
		unlock_record(store, record);
	}
}

/* A daemon that is slow or overloaded is still there. One that has never answered gets no time to restart. */
static void
note_silence(Store *store, Outcome outcome, double last_checked_ms)
{
	if (outcome == OUTCOME_TIMEOUT || outcome == OUTCOME_OVERLOADED || outcome == OUTCOME_BACKING_OFF)
		return;
	LWLockAcquire(&store->lock, LW_EXCLUSIVE);
	store->off_at_ms = Min(store->off_at_ms, store->epoch == 0 ? 0 : last_checked_ms + RESTART_GRACE_MS);
	LWLockRelease(&store->lock);
}

void
sync_store(Store *store, StringInfo unanswered, double timeout_ms)
{
	double		last_checked_ms = store->checked_at_ms;
	SyncReply  *reply = palloc(sizeof(SyncReply));
	HttpResponse response;

	store->checked_at_ms = now_ms();
	if (unanswered->len == 0)
		write_request(unanswered, store);
	else
		store->is_urgent = store->off_at_ms == INFINITY;

	/* A request that is sent again says where the store stands now, or it would be told of old resets again. */
	int			news_length = unanswered->len;

	LWLockAcquire(&store->lock, LW_SHARED);
	appendStringInfo(unanswered, ",\"since\":%.0f,\"epoch\":%.0f}", store->version, store->epoch);
	LWLockRelease(&store->lock);

	Outcome		outcome = call_daemon("POST", "/v1/sync", unanswered, &timeout_ms, &response);

	unanswered->data[unanswered->len = news_length] = '\0';
	if (response.status != 0 && outcome != OUTCOME_OVERLOADED)
		resetStringInfo(unanswered);
	if (outcome == OUTCOME_ANSWERED && read_sync_reply(response.body, response.body_length, reply))
		take_reply(store, reply);
	else
		note_silence(store, outcome, last_checked_ms);
	pfree(reply);
}

/* What a backend could not send is lost. */
static void
sync_here(Store *store, double timeout_ms)
{
	StringInfoData request;

	initStringInfo(&request);
	sync_store(store, &request, timeout_ms);
	pfree(request.data);
}

void
await_sync(void)
{
	Store	   *store = has_store() ? open_store() : NULL;

	for (int page = 0; store && page < MAX_PAGES && (page == 0 || store->is_urgent); page++)
		sync_here(store, Max(settings.timeout, PERSON_WAIT_MS));
}

bool
is_daemon_on(Store *store)
{
	double		now = now_ms();

	/* Writing each time would make all processors fight over the cache line. */
	if (now > store->used_at_ms + 1000)
		store->used_at_ms = now;
	if (now > store->checked_at_ms + OVERDUE_MS)
		sync_here(store, settings.timeout);
	ensure_coordinator();
	return now < store->off_at_ms;
}
