/* Whether a statement may be run a second time, and whether now is the moment. */
#include "auto/execution.h"

#include "access/xact.h"
#include "access/xlog.h"
#include "replication/walreceiver.h"
#include "storage/standby.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

/* A trial must end within this share of a timeout, which leaves the rest for what the statement has still to do. */
#define USABLE_SHARE 0.5

static bool
locks_rows(const PlannedStmt *plan)
{
	ListCell   *cell;

	foreach(cell, plan->rowMarks)
		if (RowMarkRequiresRowShareLock(lfirst_node(PlanRowMark, cell)->markType))
			return true;
	return false;
}

const char *
repeatability_of(const Execution *execution)
{
	const PlannedStmt *plan = execution->postgres.plan;

	if (execution->postgres.shape.is_foreign)
		return "never";
	if (plan->commandType != CMD_SELECT || plan->hasModifyingCTE || locks_rows(plan) ||
		contain_volatile_functions((Node *) execution->source->query))
		return "once";
	return "twice";
}

static bool
would_time_out(TimeoutId timeout, double ms)
{
	if (!get_timeout_active(timeout))
		return false;

	TimestampTz start = get_timeout_start_time(timeout);

	return GetCurrentTimestamp() - start + ms * 1e3 > USABLE_SHARE * (get_timeout_finish_time(timeout) - start);
}

/* A conflict with recovery ends the whole session if it comes during a subtransaction. It comes only after this delay. */
bool
may_conflict_with_recovery(double ms)
{
	if (!RecoveryInProgress())
		return false;

	bool		is_streaming = WalRcvStreaming();
	int			most_ms = is_streaming ? max_standby_streaming_delay : max_standby_archive_delay;

	return most_ms >= 0 && ms + (is_streaming ? Max(GetReplicationApplyDelay(), 0) : 0) >= USABLE_SHARE * most_ms;
}

const char *
obstacle_to_trial(double ms)
{
	/* Another plan reads other rows, and its predicate locks could fail this or another transaction. */
	if (IsolationIsSerializable())
		return "serializable";
#if PG_VERSION_NUM >= 170000
	if (would_time_out(TRANSACTION_TIMEOUT, ms))
		return "timeout";
#endif
	if (would_time_out(STATEMENT_TIMEOUT, ms))
		return "timeout";
	return may_conflict_with_recovery(ms) ? "standby" : NULL;
}
