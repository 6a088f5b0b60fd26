/*
 * The sandbox is a subtransaction that swallows errors and notices. It changes no setting that a function could see,
 * and leaves cancels alone.
 *
 * On a standby, a conflict with recovery that arrives in a subtransaction ends the session and not just the statement.
 * So there SIGUSR1, which carries conflicts, is held back until the sandbox has been left.
 */
#include "support/sandbox.h"

#include <signal.h>

#include "access/xact.h"
#include "access/xlog.h"
#include "libpq/pqsignal.h"
#include "pgstat.h"
#include "storage/proc.h"
#include "storage/procsignal.h"
#include "utils/resowner.h"
#include "utils/snapmgr.h"
#include "utils/timeout.h"

/* Otherwise libpq.h needs the headers of Kerberos and OpenSSL, for a struct that is not used here. */
#undef ENABLE_GSS
#undef USE_OPENSSL
#include "libpq/libpq.h"

#define ERRCODE_SANDBOX_STOPPED MAKE_SQLSTATE('5', '5', 'R', 'C', '1')
#define WAIT_CLASS_MASK 0xFF000000
/* How long a wait for another process may go without the signal that is held back. */
#define WAIT_CHECK_MS 50

typedef struct Sandbox
{
	struct Sandbox *outer;
	bool		is_stopping;
	bool		has_sent_notice;
	bool		holds_signal;	/* it, or one around it, holds back SIGUSR1 */

	/* What is put back at the end. */
	MemoryContext context;
	ResourceOwner owner;
	bool		exits_on_error;
} Sandbox;

static Sandbox *innermost;
static const PQcommMethods *client;
static PQcommMethods quiet_client;
static TimeoutId wait_timer = MAX_TIMEOUTS;

/*
 * Rolling back releases every buffer lock, also the caller's; and whoever holds one also holds off interrupts.
 *
 * Before 15, starting a subtransaction overwrites what COMMIT AND CHAIN has saved for the next transaction. That
 * matters only in a deferred trigger that has turned read-only, so in a read-only transaction that has written.
 */
bool
can_enter_sandbox(void)
{
	return IsTransactionState() && !IsInParallelMode() && !HistoricSnapshotActive() &&
		InterruptHoldoffCount == 0 && QueryCancelHoldoffCount == 0 && CritSectionCount == 0 &&
		!(XactReadOnly && TransactionIdIsValid(GetTopTransactionIdIfAny()));
}

/* No setting keeps RAISE INFO from the client. */
static int
put_message(char type, const char *body, size_t length)
{
	if (type != 'N')
		return client->putmessage(type, body, length);
	innermost->has_sent_notice = true;
	return 0;
}

static bool
is_signal_pending(void)
{
	sigset_t	pending;

	return sigpending(&pending) == 0 && sigismember(&pending, SIGUSR1);
}

/*
 * Runs in a signal handler. Work that waits for a lock or for a worker may need SIGUSR1 to go on: recovery may hold that
 * lock, and be waiting for us. Then the signal is taken after all.
 */
static void
on_wait_timer(void)
{
	int			saved_errno = errno;
	uint32		wait_class = MyProc->wait_event_info & WAIT_CLASS_MASK;

	if ((wait_class == PG_WAIT_LOCK || wait_class == PG_WAIT_IPC) && is_signal_pending())
		call_signal_handler(procsignal_sigusr1_handler, SIGUSR1);
	enable_timeout_after(wait_timer, WAIT_CHECK_MS);
	errno = saved_errno;
}

/* Rolling back resets the signal mask to UnBlockSig, so the signal is added there. */
static void
hold_signal(void)
{
	if (wait_timer == MAX_TIMEOUTS)
		wait_timer = RegisterTimeout(USER_TIMEOUT, on_wait_timer);
	enable_timeout_after(wait_timer, WAIT_CHECK_MS);
	sigaddset(&UnBlockSig, SIGUSR1);
	sigprocmask(SIG_SETMASK, &UnBlockSig, NULL);
}

static void
release_signal(void)
{
	disable_timeout(wait_timer, false);
	sigdelset(&UnBlockSig, SIGUSR1);
	sigprocmask(SIG_SETMASK, &UnBlockSig, NULL);
}

static void
enter(Sandbox *sandbox)
{
	*sandbox = (Sandbox) {
		.outer = innermost,
		.holds_signal = innermost ? innermost->holds_signal : RecoveryInProgress() && !AmBackgroundWorkerProcess(),
		.context = CurrentMemoryContext, .owner = CurrentResourceOwner, .exits_on_error = ExitOnAnyError,
	};
	if (innermost == NULL && sandbox->holds_signal)
		hold_signal();
	if (innermost == NULL && PqCommMethods != NULL)
	{
		client = PqCommMethods;
		quiet_client = *client;
		quiet_client.putmessage = put_message;
		PqCommMethods = &quiet_client;
	}
	ExitOnAnyError = false;
	innermost = sandbox;
}

static void
leave(const Sandbox *sandbox)
{
	innermost = sandbox->outer;
	ExitOnAnyError |= sandbox->exits_on_error;
	if (innermost == NULL && PqCommMethods == &quiet_client)
		PqCommMethods = client;
	if (innermost == NULL && sandbox->holds_signal)
		release_signal();
}

/* Runs `work` in a subtransaction. Returns its error, or NULL. */
static ErrorData *
catch_error(const Sandbox *sandbox, void (*work) (void *), void *argument)
{
	ErrorData  *volatile error = NULL;

	BeginInternalSubTransaction(NULL);
	MemoryContextSwitchTo(sandbox->context);
	PG_TRY();
	{
		work(argument);
		if (sandbox->has_sent_notice || TransactionIdIsValid(GetCurrentTransactionIdIfAny()))
			ereport(ERROR, (errcode(ERRCODE_FEATURE_NOT_SUPPORTED), errmsg_internal("rowcast: work in a sandbox had an effect")));
		ReleaseCurrentSubTransaction();
	}
	PG_CATCH();
	{
		MemoryContextSwitchTo(sandbox->context);
		error = CopyErrorData();
		FlushErrorState();
		RollbackAndReleaseCurrentSubTransaction();
	}
	PG_END_TRY();
	MemoryContextSwitchTo(sandbox->context);
	CurrentResourceOwner = sandbox->owner;
	return error;
}

/* Whether an error was meant for the statement: a cancel, or a conflict with recovery. */
static bool
is_for_statement(int code)
{
	return ERRCODE_TO_CATEGORY(code) == ERRCODE_OPERATOR_INTERVENTION ||
		(ERRCODE_TO_CATEGORY(code) == ERRCODE_TRANSACTION_ROLLBACK && RecoveryInProgress());
}

SandboxResult
run_in_sandbox(void (*work) (void *), void *argument)
{
	ErrorData  *volatile error = NULL;
	Sandbox		sandbox;

	Assert(can_enter_sandbox());
	enter(&sandbox);
	PG_TRY();
	{
		/* An interrupt that came earlier is the statement's. */
		CHECK_FOR_INTERRUPTS();
		error = catch_error(&sandbox, work, argument);
	}
	PG_FINALLY();
	{
		leave(&sandbox);
	}
	PG_END_TRY();

	int			code = error ? error->sqlerrcode : 0;

	/* Only a new error obeys exit_on_error, but it would also repeat the lines of context. */
	if (is_for_statement(code) && ExitOnAnyError)
		ThrowErrorData(error);
	if (is_for_statement(code))
		ReThrowError(error);
	/* This class holds bugs and corrupt data, which a DBA must hear of. */
	if (ERRCODE_TO_CATEGORY(code) == ERRCODE_INTERNAL_ERROR)
		ereport(LOG_SERVER_ONLY, (errcode(code), errmsg("rowcast: a probe or another plan met an internal error: %s", error->message),
								  errhint("The statement went on without it.")));
	if (error)
		FreeErrorData(error);
	CHECK_FOR_INTERRUPTS();
	return error == NULL ? SANDBOX_FINISHED :
		sandbox.is_stopping && code == ERRCODE_SANDBOX_STOPPED ? SANDBOX_STOPPED : SANDBOX_FAILED;
}

void
stop_sandbox(void)
{
	Assert(innermost != NULL);
	innermost->is_stopping = true;
	ereport(ERROR, (errcode(ERRCODE_SANDBOX_STOPPED), errmsg_internal("rowcast: work in a sandbox was stopped")));
	pg_unreachable();
}

bool
is_in_sandbox(void)
{
	return innermost != NULL;
}

bool
sandbox_must_stop(void)
{
	return innermost && (innermost->has_sent_notice || (innermost->holds_signal && is_signal_pending()));
}
