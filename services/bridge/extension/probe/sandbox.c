/*
 * A probe evaluates expressions on rows that the statement might never reach, so it runs in a subtransaction that
 * swallows its errors, and under a timer that interrupts it.
 *
 * The timer interrupts as a cancel does. So that a real cancel is never taken for it, the signals that carry one are
 * held back until the probe has ended. That also keeps a standby's recovery conflict from arriving inside the
 * subtransaction, where it would end the session and not just the statement.
 */
#include "probe/sandbox.h"

#include <signal.h>

#include "access/xact.h"
#include "libpq/pqsignal.h"
#include "utils/guc.h"
#include "utils/resowner.h"
#include "utils/snapmgr.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

/* The timer looks for a cancel that is held back at least this often. */
#define LONGEST_TICK_MS 5
#define SHORTEST_TICK_MS 0.2

/* What the sandbox changes in the session, and puts back. */
typedef struct SessionState
{
	MemoryContext context;
	ResourceOwner owner;
	sigset_t	signal_mask;
	int			client_level;
	int			log_level;
} SessionState;

static TimeoutId timer = MAX_TIMEOUTS;
static bool inside;
static volatile double time_limit_ms;
static volatile sig_atomic_t interrupted;

bool
is_in_sandbox(void)
{
	return inside;
}

/* A subtransaction must be possible, the timer must be able to interrupt, and toasted values need a snapshot. */
bool
can_enter_sandbox(void)
{
	return !inside && IsTransactionState() && !IsInParallelMode() && ActiveSnapshotSet() && !HistoricSnapshotActive() &&
		InterruptHoldoffCount == 0 && QueryCancelHoldoffCount == 0 && CritSectionCount == 0;
}

static void
set_timer(double left_ms)
{
	double		tick_ms = Min(Max(left_ms, SHORTEST_TICK_MS), LONGEST_TICK_MS);

	enable_timeout_at(timer, GetCurrentTimestamp() + (int64) (tick_ms * 1000));
}

/* Runs in a signal handler. Interrupts the probe if its time is up or the user has cancelled, and else waits on. */
static void
on_timer(void)
{
	int			saved_errno = errno;
	double		left_ms = time_limit_ms - stopwatch_ms();
	sigset_t	pending;

	sigpending(&pending);
	if (left_ms > 0 && !sigismember(&pending, SIGINT))
		set_timer(left_ms);
	else if (!QueryCancelPending)
		interrupted = QueryCancelPending = InterruptPending = true;
	errno = saved_errno;
}

/* Aborting a subtransaction resets the signal mask to UnBlockSig, so the signals are added there. */
static void
enter(SessionState *saved)
{
	*saved = (SessionState) {CurrentMemoryContext, CurrentResourceOwner, UnBlockSig, client_min_messages, log_min_messages};
	sigaddset(&UnBlockSig, SIGINT);
	sigaddset(&UnBlockSig, SIGUSR1);
	sigprocmask(SIG_SETMASK, &UnBlockSig, NULL);
	/* Some functions send notices about their input. */
	client_min_messages = Max(client_min_messages, ERROR);
	log_min_messages = log_min_messages == LOG ? LOG : Max(log_min_messages, ERROR);
	interrupted = false;
	inside = true;
}

static void
leave(const SessionState *saved)
{
	inside = false;
	client_min_messages = saved->client_level;
	log_min_messages = saved->log_level;
	UnBlockSig = saved->signal_mask;
	sigprocmask(SIG_SETMASK, &UnBlockSig, NULL);
}

/* Whether an error was meant for the statement: a cancel that is not the timer's, or a conflict with recovery. */
static bool
is_for_statement(int code)
{
	if (code == ERRCODE_QUERY_CANCELED && interrupted)
		return false;
	return ERRCODE_TO_CATEGORY(code) == ERRCODE_OPERATOR_INTERVENTION ||
		ERRCODE_TO_CATEGORY(code) == ERRCODE_TRANSACTION_ROLLBACK;
}

/* Runs `work` in `context`, under the timer and in a subtransaction. Returns its error, or NULL. */
static ErrorData *
catch_error(void (*work) (void *), void *argument, MemoryContext context, const SessionState *saved)
{
	ErrorData  *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(context);
	PG_TRY();
	{
		set_timer(time_limit_ms - stopwatch_ms());
		work(argument);
		disable_timeout(timer, false);
		CHECK_FOR_INTERRUPTS();
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		disable_timeout(timer, false);
		/* Another error may have come before the timer's cancel was noticed. */
		if (interrupted)
			QueryCancelPending = false;
		MemoryContextSwitchTo(saved->context);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();
	MemoryContextSwitchTo(saved->context);
	CurrentResourceOwner = saved->owner;
	return error;
}

SandboxResult
run_in_sandbox(void (*work) (void *), void *argument, double limit_ms)
{
	MemoryContext context = AllocSetContextCreate(CurrentMemoryContext, "Rowcast probe", ALLOCSET_DEFAULT_SIZES);
	ErrorData  *volatile error = NULL;
	SessionState saved;

	if (timer == MAX_TIMEOUTS)
		timer = RegisterTimeout(USER_TIMEOUT, on_timer);
	time_limit_ms = limit_ms;
	enter(&saved);
	PG_TRY();
	{
		/* An interrupt that came earlier is the statement's. */
		CHECK_FOR_INTERRUPTS();
		error = catch_error(work, argument, context, &saved);
	}
	PG_FINALLY();
	{
		leave(&saved);
	}
	PG_END_TRY();
	MemoryContextDelete(context);

	/* A statement_timeout that came meanwhile has given its message to the timer's cancel. */
	bool		is_cancelled = error && error->sqlerrcode == ERRCODE_QUERY_CANCELED && QueryCancelPending;

	if (is_cancelled)
		QueryCancelPending = false;
	if (is_cancelled || (error && is_for_statement(error->sqlerrcode)))
		ReThrowError(error);
	CHECK_FOR_INTERRUPTS();
	return error == NULL ? SANDBOX_FINISHED : interrupted ? SANDBOX_INTERRUPTED : SANDBOX_FAILED;
}
