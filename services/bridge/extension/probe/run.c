/*
 * A probe evaluates expressions on rows that the statement might never reach, so it runs in the sandbox. It ends by
 * itself when its time is up. For a single long call, such as a regular expression's, there is a timer.
 *
 * The timer interrupts as a cancel does. No user's code runs in a probe (see safety.c), so none can catch that. And so
 * that a real cancel is never taken for it, SIGINT is held back until the probe has ended.
 */
#include "probe/run.h"

#include <signal.h>

#include "libpq/pqsignal.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

/* The timer looks for a cancel that is held back at least this often. */
#define LONGEST_TICK_MS 5
#define SHORTEST_TICK_MS 0.2

typedef struct ProbeRun
{
	void		(*work) (void *);
	void	   *argument;
	MemoryContext context;		/* for the work */
	double		limit_ms;
	volatile sig_atomic_t has_timer_cancelled;
	ErrorData  *cancel;			/* what the timer's cancel raised */
} ProbeRun;

static TimeoutId timer = MAX_TIMEOUTS;
static ProbeRun *volatile running;

bool
is_probe_running(void)
{
	return running != NULL;
}

/* Toasted values need a snapshot. */
bool
can_run_probe(void)
{
	return running == NULL && can_enter_sandbox() && ActiveSnapshotSet();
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
	double		left_ms = running->limit_ms - stopwatch_ms();
	sigset_t	pending;

	sigpending(&pending);
	if (left_ms > 0 && !sigismember(&pending, SIGINT))
		set_timer(left_ms);
	else if (!QueryCancelPending)
		running->has_timer_cancelled = QueryCancelPending = InterruptPending = true;
	errno = saved_errno;
}

/* The sandbox would raise a cancel again, so the timer's is turned into a stop. */
static void
work_under_timer(void *argument)
{
	ProbeRun   *run = argument;

	MemoryContextSwitchTo(run->context);
	PG_TRY();
	{
		set_timer(run->limit_ms - stopwatch_ms());
		run->work(run->argument);
		disable_timeout(timer, false);
		CHECK_FOR_INTERRUPTS();
	}
	PG_CATCH();
	{
		disable_timeout(timer, false);
		if (!run->has_timer_cancelled)
			PG_RE_THROW();
		/* Another error may have come before the timer's cancel was noticed. */
		QueryCancelPending = false;
		if (geterrcode() != ERRCODE_QUERY_CANCELED)
			PG_RE_THROW();
		MemoryContextSwitchTo(MemoryContextGetParent(run->context));
		run->cancel = CopyErrorData();
		FlushErrorState();
	}
	PG_END_TRY();
	if (run->cancel)
		stop_sandbox();
}

SandboxResult
run_probe(void (*work) (void *), void *argument, double limit_ms)
{
	ProbeRun	run = {work, argument, AllocSetContextCreate(CurrentMemoryContext, "Rowcast probe", ALLOCSET_DEFAULT_SIZES), limit_ms};
	int			client_level = client_min_messages;
	int			log_level = own_log_level;
	SandboxResult result;

	if (timer == MAX_TIMEOUTS)
		timer = RegisterTimeout(USER_TIMEOUT, on_timer);
	/* Rolling back resets the signal mask to UnBlockSig, so the signal is added there. */
	sigaddset(&UnBlockSig, SIGINT);
	sigprocmask(SIG_SETMASK, &UnBlockSig, NULL);
	/* Some functions send notices about their input. They are no reason to fail a probe, nor to fill the log. */
	client_min_messages = Max(client_min_messages, ERROR);
	own_log_level = own_log_level == LOG ? LOG : Max(own_log_level, ERROR);
	running = &run;
	PG_TRY();
	{
		result = run_in_sandbox(work_under_timer, &run);
	}
	PG_FINALLY();
	{
		running = NULL;
		client_min_messages = client_level;
		own_log_level = log_level;
		sigdelset(&UnBlockSig, SIGINT);
		sigprocmask(SIG_SETMASK, &UnBlockSig, NULL);
	}
	PG_END_TRY();
	MemoryContextDelete(run.context);

	/* A statement_timeout that came meanwhile has given its message to the timer's cancel. */
	if (run.cancel && QueryCancelPending)
	{
		QueryCancelPending = false;
		ReThrowError(run.cancel);
	}
	CHECK_FOR_INTERRUPTS();
	return result;
}
