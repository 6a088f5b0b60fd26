/* Times the sending of rows. A trial sends none, so that time must not count against the plan that it is compared with. */
#include "auto/usage.h"

typedef struct TimedReceiver
{
	DestReceiver base;
	DestReceiver *next;
	double	   *ms;
} TimedReceiver;

static bool
receive(TupleTableSlot *slot, DestReceiver *self)
{
	TimedReceiver *timed = (TimedReceiver *) self;
	double		start_ms = now_ms();
	bool		wants_more = timed->next->receiveSlot(slot, timed->next);

	*timed->ms += now_ms() - start_ms;
	return wants_more;
}

static void
start(DestReceiver *self, int operation, TupleDesc columns)
{
	TimedReceiver *timed = (TimedReceiver *) self;
	double		start_ms = now_ms();

	timed->next->rStartup(timed->next, operation, columns);
	*timed->ms += now_ms() - start_ms;
}

static void
shut_down(DestReceiver *self)
{
	TimedReceiver *timed = (TimedReceiver *) self;
	double		start_ms = now_ms();

	timed->next->rShutdown(timed->next);
	*timed->ms += now_ms() - start_ms;
}

/* The wrapped receiver's owner destroys that one. */
static void
destroy(DestReceiver *self)
{
}

DestReceiver *
timed_receiver(DestReceiver *receiver, double *ms, MemoryContext context)
{
	TimedReceiver *timed = MemoryContextAlloc(context, sizeof(TimedReceiver));

	*timed = (TimedReceiver) {{receive, start, shut_down, destroy, receiver->mydest}, receiver, ms};
	return &timed->base;
}
