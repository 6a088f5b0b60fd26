/* Running work, such as a probe or another plan, whose failure must not reach the statement. */
#ifndef ROWCAST_SANDBOX_H
#define ROWCAST_SANDBOX_H

#include "common.h"

#pragma GCC visibility push(hidden)

typedef enum SandboxResult
{
	SANDBOX_FINISHED,
	SANDBOX_STOPPED,			/* by stop_sandbox */
	SANDBOX_FAILED				/* it raised an error, sent a notice or was given a transaction id */
} SandboxResult;

extern bool can_enter_sandbox(void);
extern bool is_in_sandbox(void);
/*
 * Runs `work` in a subtransaction and in the caller's memory context. Its locks are kept if it finishes; otherwise it
 * is rolled back. Cancels, statement_timeout and conflicts with recovery are raised again. Sandboxes may nest.
 */
extern SandboxResult run_in_sandbox(void (*work) (void *), void *argument);
/* Ends the innermost sandbox, and does not return. It raises an error, so call it only beneath no user's function. */
extern void stop_sandbox(void) __attribute__((noreturn));
/* Long work polls this: a standby's recovery may be waiting, or the work has sent a notice and is bound to fail. */
extern bool sandbox_must_stop(void);

#pragma GCC visibility pop

#endif
