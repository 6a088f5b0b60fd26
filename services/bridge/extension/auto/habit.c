/* Remembers each statement's last good plan, quick statements included, so that a flip can be undone. */
#include "auto/execution.h"
#include "auto/settings.h"

/* The usual time follows about this many calls. */
#define HISTORY_CALLS 16
/* A new plan becomes the good one once it has run this often, and is at most this many times slower. */
#define PROMOTION_CALLS 3
#define TOLERATED_FACTOR 2
#define TOLERATED_MS 0.1
/* A plan that stays this many times slower, for this many calls in a row, is reported although it was not undone. */
#define REPORTED_FACTOR 10
#define REPORTED_CALLS 10
/* After this many calls in a row, the new plan is what the statement usually has, however slow it is. */
#define ACCEPTED_CALLS 200
#define HORIZON_STEP_MS 1000

void
add_to_history(History *history, double ms)
{
	history->calls += history->calls < PG_UINT32_MAX;
	history->usual_ms += (ms - history->usual_ms) / Min(history->calls, HISTORY_CALLS);
}

static bool
deserves_promotion(const Habit *habit)
{
	return habit->recent.calls >= (habit->good.calls == 0 || habit->recent.usual_ms <= TOLERATED_FACTOR * habit->good.usual_ms + TOLERATED_MS ?
								   PROMOTION_CALLS : ACCEPTED_CALLS);
}

/* A call that was planned just before an ANALYZE may run after it, so the latest horizon alone could miss the cause. */
static void
move_horizon(Habit *habit, const Execution *execution)
{
	habit->horizon = execution->query->snapshot->xmin;
	if (execution->start.wall_ms < habit->shifted_at_ms + HORIZON_STEP_MS)
		return;
	habit->earlier_horizons[1] = habit->shifted_at_ms == 0 ? habit->horizon : habit->earlier_horizons[0];
	habit->earlier_horizons[0] = habit->horizon;
	habit->shifted_at_ms = execution->start.wall_ms;
}

static void
promote(Store *store, const Subject *subject, const Execution *execution)
{
	uint8		skeleton[SKELETON_BYTES];

	save_skeleton(execution->postgres, &execution->source->survey, skeleton);

	Record	   *record = lock_record(store, subject, RECORD_WRITE);

	if (record == NULL)
		return;
	if (record->habit.recent.plan == execution->source->plan_shape.hash && record->habit.recent.calls > 0)
	{
		record->habit.good = record->habit.recent;
		record->habit.recent = (History) {0};
		record->habit.was_generic = (execution->source->plan_shape.features & FEATURE_GENERIC) != 0;
		move_horizon(&record->habit, execution);
		memcpy(record->verdict.skeleton, skeleton, SKELETON_BYTES);
	}
	unlock_record(store, record);
}

void
remember_habit(Store *store, Execution *execution, double ms, bool may_read_catalogs)
{
	Subject		subject = {execution->subject.shape, execution->subject.user, 0};
	uint32		plan = execution->source->plan_shape.hash;
	Record	   *record = lock_record(store, &subject, RECORD_CREATE);
	Habit	   *habit = &record->habit;
	bool		is_good = habit->good.calls > 0 && habit->good.plan == plan;

	record->stake_ms += ms;
	if (execution->rescue.spent_ms > 0 && execution->known.verdict.switches == 0)
	{
		habit->vain_calls += 1 + (execution->rescue.races > 0);
		habit->quiet_ms = Max(habit->quiet_ms, ms);
	}
	habit->fruitless |= planned_remedies(&execution->rescue);
	if (ms < slow_call_ms() && execution->known.history.calls == 0)
	{
		record->tally.ms[CALL_POSTGRES] += ms;
		record->has_news = true;
	}
	if (is_good || habit->recent.plan != plan)
		habit->recent = (History) {.plan = plan};
	if (is_good)
		move_horizon(habit, execution);
	add_to_history(is_good ? &habit->good : &habit->recent, ms);

	bool		promotes = deserves_promotion(habit);
	bool		reports = !promotes && habit->recent.calls == REPORTED_CALLS && has_flipped(execution) &&
		habit->recent.usual_ms > REPORTED_FACTOR * habit->good.usual_ms + auto_settings.watch_min_ms;

	unlock_record(store, record);
	if (promotes && may_read_catalogs)
		promote(store, &subject, execution);
	if (reports && may_read_catalogs)
	{
		execution->rescue.paused_ms = ms;
		report_incident(store, execution, NULL, NULL, REPORTED_CALLS);
	}
}
