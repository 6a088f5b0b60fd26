/* What an execution reads from the store before it runs, and what it leaves there. */
#include "auto/execution.h"
#include "auto/settings.h"
#include "auto/sync.h"

/* A plan is a statement's good one once it has run this often. */
#define FREQUENT_CALLS 3
/* A rescue that was in vain is not tried again before a call has taken this many times as long. */
#define QUIET_FACTOR 2
#define VAIN_CALLS 2
#define VAIN_REMEDY_CALLS 3
#define LONGEST_SHARED_QUIET_MS 200
/* What rescues waste is a debt. It is repaid by this share of the time that passes, and this share of what is saved. */
#define REPAID_SHARE 0.005
#define SAVED_SHARE 0.25
#define MAX_DEBT_MS 60
/* A chosen plan is dropped at this many losses, of which each win takes back a quarter of one. */
#define MAX_LOSSES 2
#define WIN_CREDIT 0.25
/* Trials may never judge a rescue's verdict: over temporary tables, or on a full server. So calls check it now and then. */
#define FIRST_CHECK_CALLS 5
#define CHECK_EVERY_CALLS 100
/* In such a call PostgreSQL's plan runs first, for this many times the verdict's usual time. */
#define CHECK_FACTOR 1.15
/* If the daemon never answers a sample, another is taken after this many calls' time. */
#define RESAMPLE_CALLS 20
#define RESAMPLE_MS 1000
/* The least time in the histogram is 2 to this power, in milliseconds. */
#define FIRST_BUCKET_POWER (-4)

bool
has_flipped(const Execution *execution)
{
	const History *good = &execution->known.habit.good;

	return good->calls >= FREQUENT_CALLS && good->plan != execution->source->plan_shape.hash;
}

static void
recall_habit(Store *store, Execution *execution)
{
	Known	   *known = &execution->known;
	const Record *record = lock_record(store, &(Subject) {execution->subject.shape, execution->subject.user, 0}, RECORD_READ);

	known->habit = record ? record->habit : (Habit) {0};
	if (record == NULL)
		return;
	if (has_flipped(execution))
		memcpy(known->good_skeleton, record->verdict.skeleton, SKELETON_BYTES);
	unlock_record(store, record);
}

static void
recall_situation(Store *store, Execution *execution)
{
	Known	   *known = &execution->known;
	const Record *record = lock_record(store, &execution->subject, RECORD_READ);

	memset(known, 0, offsetof(Known, habit));
	known->sample_at_ms = slow_call_ms();
	if (record == NULL)
		return;
	known->verdict = record->verdict;
	known->history = record->history;
	known->is_searched = record->is_searched;
	known->lost_races = record->lost_races;
	known->quiet_ms = record->quiet_ms;
	if (!record->is_described || record->search_after_ms <= 0)
		known->sample_at_ms = record->verdict.switches != 0 ? 0 : slow_call_ms();
	else
		known->sample_at_ms = Min(record->search_after_ms, record->search_over_ms);
	if (!record->is_audited && record->chosen.calls % CHECK_EVERY_CALLS == FIRST_CHECK_CALLS &&
		(record->chosen.calls > FIRST_CHECK_CALLS || record->verdict.postgres_ms < CHECK_FACTOR * record->chosen.usual_ms))
		known->check_ms = CHECK_FACTOR * record->chosen.usual_ms;
	unlock_record(store, record);
}

bool
recall(Execution *execution)
{
	Store	   *store = open_store();
	Known	   *known = &execution->known;
	uint32		switches;

	if (store == NULL || !is_daemon_on(store))
		return false;
	recall_situation(store, execution);
	recall_habit(store, execution);
	known->is_in_debt = (store->repaid_at_ms - now_ms()) * REPAID_SHARE > MAX_DEBT_MS;
	for (int bit = 0; bit < 32; bit++)
		known->vain_remedies |= ((uint32) (store->vain_remedies[bit] >= VAIN_REMEDY_CALLS)) << bit;
	/* A new situation of a statement that has had nothing to gain in others waits too, unless that is hardly a saving. */
	if (known->habit.vain_calls >= VAIN_CALLS && known->habit.quiet_ms < LONGEST_SHARED_QUIET_MS)
		known->quiet_ms = Max(known->quiet_ms, QUIET_FACTOR * known->habit.quiet_ms);
	if ((known->is_pinned = find_pin(store, execution->source->query_id, execution->source->shape, &switches)))
		known->verdict = (Verdict) {.switches = switches};
	return true;
}

void
note_slow_call(Execution *execution, double ms)
{
	Store	   *store = current_store();

	if (store == NULL || ms < execution->known.sample_at_ms)
		return;
	execution->known.sample_at_ms = INFINITY;

	Record	   *record = lock_record(store, &execution->subject, RECORD_CREATE);
	double		stake_ms = record->stake_ms + ms;
	bool		describes = !record->is_described;
	bool		samples = auto_settings.trials && !execution->known.is_pinned && execution->supply.producer &&
		(ms >= record->search_after_ms || ms > record->search_over_ms);

	record->query_id = execution->source->query_id;
	record->is_described = true;
	if (samples || record->search_after_ms <= 0)
	{
		record->search_after_ms = RESAMPLE_CALLS * ms + RESAMPLE_MS;
		record->search_over_ms = INFINITY;
	}
	unlock_record(store, record);
	if (describes)
		report_statement(store, execution);
	if (samples && is_repeatable(execution->source))
		execution->job = queue_sample(store, execution, ms, stake_ms);
}

void
share_rescue(Execution *execution)
{
	const Rival *winner = execution->rescue.winner;
	Store	   *store = current_store();
	Verdict		verdict = {
		.switches = winner->candidate.switches, .plan = winner->candidate.shape.hash, .banned = execution->known.verdict.banned,
		.postgres_ms = execution->rescue.paused_ms, .chosen_ms = winner->ms + winner->candidate.plan_ms,
	};

	if (store == NULL)
		return;
	execution->known.sample_at_ms = 0;
	note_slow_call(execution, execution->rescue.paused_ms + verdict.chosen_ms);
	/* Without JIT, or with the parameters' values, it is PostgreSQL's planning that makes the plan. */
	if (verdict.switches != SWITCH_REPLAN)
		save_skeleton(winner->candidate.plan, &winner->candidate.survey, verdict.skeleton);
	snprintf(verdict.reason, sizeof(verdict.reason), "It took %.1f ms when PostgreSQL's plan had not finished in %.1f ms.",
			 verdict.chosen_ms, verdict.postgres_ms);

	Record	   *record = lock_record(store, &execution->subject, RECORD_CREATE);
	bool		is_known = record->verdict.switches != 0 && record->verdict.plan == verdict.plan;

	if (!is_known)
	{
		set_verdict(record, &verdict);
		record->is_audited = false;
	}
	record->quiet_ms = 0;
	unlock_record(store, record);
	if (!is_known)
		report_incident(store, execution, winner, &verdict, 1);
	else
		report_suffering(store, &execution->subject);
}

static void
add_to_tally(Tally *tally, CallEnd end, double ms, double wasted_ms)
{
	int			bucket = ms > 0 ? (int) ceil(log2(ms)) - FIRST_BUCKET_POWER : 0;

	tally->calls[end]++;
	tally->ms[end] += ms;
	tally->wasted_ms += wasted_ms;
	tally->max_ms = Max(tally->max_ms, ms + wasted_ms);
	tally->histogram[Min(Max(bucket, 0), HISTOGRAM_BUCKETS - 1)]++;
}

/* PostgreSQL's plan has given the rows. Returns why the verdict was dropped for that, or NULL. */
static const char *
note_postgres_win(Record *record, const Execution *execution, double ms)
{
	const Rival *chosen = rival_of_kind(&execution->rescue, RIVAL_VERDICT);

	add_to_history(&record->history, ms);
	record->lost_races += chosen == NULL && execution->rescue.races > 0;
	if (chosen == NULL && execution->rescue.spent_ms > 0)
		record->quiet_ms = Max(record->quiet_ms, QUIET_FACTOR * ms);
	if (record->verdict.switches == 0 || execution->known.is_pinned)
		return NULL;
	record->tally.lost_calls += chosen != NULL;
	if (chosen ? ++record->losses < MAX_LOSSES : execution->known.check_ms == 0)
		return NULL;
	set_verdict(record, &(Verdict) {.banned = record->verdict.banned});
	record->quiet_ms = QUIET_FACTOR * ms;
	return chosen == NULL || chosen->part ? "late" : chosen->given_ms > 0 ? "failed" : "unplannable";
}

/* Unlocked, since a lost update only moves the debt a little. */
static void
settle_debt(Store *store, const Execution *execution, double winner_ms)
{
	const Rival *winner = execution->rescue.winner;
	double		postgres_ms = winner == NULL ? 0 : winner->kind == RIVAL_VERDICT ? execution->known.verdict.postgres_ms : winner->against_ms;
	double		debt_ms = winner ? -SAVED_SHARE * Max(postgres_ms - winner_ms, 0) : execution->rescue.spent_ms;
	uint32		planned = planned_remedies(&execution->rescue);
	double		now = now_ms();

	for (int bit = 0; bit < 32; bit++)
		if (winner && (winner->candidate.switches >> bit & 1))
			store->vain_remedies[bit] = 0;
		else if (planned >> bit & 1)
			store->vain_remedies[bit] = Min(store->vain_remedies[bit] + 1, VAIN_REMEDY_CALLS);
	if (debt_ms > 0 || store->repaid_at_ms > now)
		store->repaid_at_ms = Min(Max(store->repaid_at_ms, now) + debt_ms / REPAID_SHARE, now + 2 * MAX_DEBT_MS / REPAID_SHARE);
}

/* A sample waits until its caller has ended, so that the two do not compete. */
static void
release_sample(Store *store, const Execution *execution, CallEnd end, double ms)
{
	Job		   *job = lock_job(store, execution->job);

	if (job == NULL)
		return;
	job->caller_end = end;
	job->caller_ms = ms;
	job->stake_ms += ms;
	job->ready_at_ms = now_ms();
	LWLockRelease(&store->lock);
	wake_coordinator();
}

void
remember(Execution *execution, bool is_cancelled, bool is_whole, bool may_read_catalogs)
{
	Store	   *store = current_store();
	const Rival *winner = execution->rescue.winner;
	double		own_ms = own_time_of(execution);
	double		winner_ms = winner ? winner->ms + winner->candidate.plan_ms : 0;
	CallEnd		end = is_cancelled ? CALL_CANCELLED : execution->is_swapped ? CALL_CHOSEN :
		winner == NULL ? CALL_POSTGRES : winner->kind == RIVAL_VERDICT ? CALL_CHOSEN : CALL_RESCUED;
	double		ms = own_ms + winner_ms;
	const char *drop = NULL;

	if (store == NULL)
		return;
	if (execution->rescue.spent_ms > 0)
		settle_debt(store, execution, winner_ms);
	if (end == CALL_POSTGRES && is_whole)
		remember_habit(store, execution, own_ms, may_read_catalogs);
	/* A leader may work for only a part of its plan's time. */
	if ((winner ? winner->part : execution->query->plannedstmt)->parallelModeNeeded && execution->earlier_ms == 0)
		ms = Max(ms, Min(now_ms() - execution->start.wall_ms - execution->rescue.spent_ms + winner_ms, 2 * ms));
	if (may_read_catalogs && is_whole)
		note_slow_call(execution, ms);
	if (execution->job != 0 && is_whole)
		release_sample(store, execution, end, ms);
	else if (execution->job != 0)
		remove_job(store, execution->job);

	bool		is_slow = ms >= slow_call_ms() || execution->rescue.spent_ms > 0;
	Record	   *record = is_slow || execution->known.history.calls > 0 || execution->known.verdict.switches != 0 ?
		lock_record(store, &execution->subject, is_slow ? RECORD_CREATE : RECORD_WRITE) : NULL;

	if (record == NULL)
		return;
	record->query_id = execution->source->query_id;
	record->has_news = true;
	record->stake_ms += end == CALL_CHOSEN ? Max(ms, record->verdict.postgres_ms) : ms;
	record->search_after_ms -= ms;
	add_to_tally(&record->tally, end, ms, Max(execution->rescue.spent_ms - winner_ms, 0));
	if (end == CALL_POSTGRES && is_whole)
		drop = note_postgres_win(record, execution, own_ms);
	else if (end == CALL_CHOSEN)
	{
		add_to_history(&record->chosen, execution->is_swapped ? ms : winner_ms);
		record->losses = Max(record->losses - WIN_CREDIT, 0);
	}
	unlock_record(store, record);
	if (drop)
		report_drop(store, &execution->subject, drop);
}
