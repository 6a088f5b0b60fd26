/* Runs work whose failure must not reach the statement: in a subtransaction, and for a trial under a deadline. */
#include "auto/execution.h"

#include <signal.h>

#include "access/xact.h"
#include "tcop/tcopprot.h"
#include "utils/guc.h"
#include "utils/resowner.h"
#include "utils/timeout.h"
#include "utils/timestamp.h"

static volatile sig_atomic_t is_late;
/* A user's cancel and statement_timeout both come as SIGINT, and must not be taken for our own deadline. */
static volatile sig_atomic_t was_interrupted;

static void
on_deadline(void)
{
	is_late = QueryCancelPending = InterruptPending = true;
}

static void
on_interrupt(int signal)
{
	was_interrupted = true;
	call_signal_handler(StatementCancelHandler, signal);
}

/* Returns the error that `work` raised, or NULL. `timer` is MAX_TIMEOUTS if none runs. */
static ErrorData *
run_in_subtransaction(void (*work) (void *), void *argument, TimeoutId timer, bool is_undone)
{
	MemoryContext context = CurrentMemoryContext;
	ResourceOwner owner = CurrentResourceOwner;
	ErrorData  *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(context);
	PG_TRY();
	{
		work(argument);
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(context);
		error = CopyErrorData();
		FlushErrorState();
	}
	PG_END_TRY();

	HOLD_INTERRUPTS();
	if (timer != MAX_TIMEOUTS)
		disable_timeout(timer, false);
	if (error || is_undone)
		RollbackAndReleaseCurrentSubTransaction();
	else
		ReleaseCurrentSubTransaction();
	RESUME_INTERRUPTS();
	MemoryContextSwitchTo(context);
	CurrentResourceOwner = owner;
	return error;
}

Ending
run_protected(void (*work) (void *), void *argument)
{
	ErrorData  *error = run_in_subtransaction(work, argument, MAX_TIMEOUTS, false);

	if (error && error->sqlerrcode == ERRCODE_QUERY_CANCELED)
		ReThrowError(error);
	return error ? ENDING_FAILED : ENDING_FINISHED;
}

typedef struct TimedWork
{
	void		(*work) (void *);
	void	   *argument;
	TimeoutId	timer;
	double		deadline_ms;
	bool		is_isolated;
} TimedWork;

/* Arms the timer inside the subtransaction, so that its cancel is caught there. */
static void
work_with_timer(void *argument)
{
	const TimedWork *timed = argument;

	/* The rollback undoes these settings. Parallel workers inherit them, and so log nothing when they are stopped. */
	if (timed->is_isolated)
	{
		XactReadOnly = true;
		set_config_option("client_min_messages", "error", PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
		set_config_option("log_min_messages", "panic", PGC_SUSET, PGC_S_SESSION, GUC_ACTION_LOCAL, true, 0, false);
	}
	enable_timeout_at(timed->timer, GetCurrentTimestamp() + (int64) (timed->deadline_ms * 1e3));
	timed->work(timed->argument);
}

/* Tells our own deadline from a real cancel, which is raised again. */
static Ending
run_timed(void (*work) (void *), void *argument, double deadline_ms, bool is_isolated)
{
	static TimeoutId timer = MAX_TIMEOUTS;
	struct sigaction ours = {.sa_handler = on_interrupt, .sa_flags = SA_RESTART};
	struct sigaction theirs;
	ErrorData  *error;

	if (timer == MAX_TIMEOUTS)
		timer = RegisterTimeout(USER_TIMEOUT, on_deadline);

	TimedWork	timed = {work, argument, timer, deadline_ms, is_isolated};

	is_late = was_interrupted = false;
	sigaction(SIGINT, &ours, &theirs);
	PG_TRY();
	{
		CHECK_FOR_INTERRUPTS();
		error = run_in_subtransaction(work_with_timer, &timed, timer, is_isolated);
		QueryCancelPending = false;
	}
	PG_FINALLY();
	{
		sigaction(SIGINT, &theirs, NULL);
	}
	PG_END_TRY();

	int			code = error ? error->sqlerrcode : 0;

	if (was_interrupted && code == ERRCODE_QUERY_CANCELED)
		ReThrowError(error);
	/* lock_timeout sends SIGINT too, but then it was the trial's own wait. */
	if (was_interrupted && code != ERRCODE_LOCK_NOT_AVAILABLE)
		QueryCancelPending = InterruptPending = true;
	CHECK_FOR_INTERRUPTS();
	return error == NULL ? ENDING_FINISHED : is_late && code == ERRCODE_QUERY_CANCELED ? ENDING_CUT : ENDING_FAILED;
}

Ending
run_until(void (*work) (void *), void *argument, double deadline_ms)
{
	return run_timed(work, argument, deadline_ms, false);
}

Ending
run_isolated(void (*work) (void *), void *argument, double deadline_ms)
{
	return run_timed(work, argument, deadline_ms, true);
}
