/* Running a probe so that it can neither fail the statement nor overrun its time. */
#ifndef ROWCAST_PROBE_RUN_H
#define ROWCAST_PROBE_RUN_H

#include "support/sandbox.h"

#pragma GCC visibility push(hidden)

/* run.c */
extern bool can_run_probe(void);
extern bool is_probe_running(void);
/* What `work` allocates is freed on return. It is stopped when the stopwatch passes `limit_ms`. */
extern SandboxResult run_probe(void (*work) (void *), void *argument, double limit_ms);

/* stopwatch.c */
extern void start_stopwatch(void);
extern double stopwatch_ms(void);
/* Whether the probe has had to wait, as for a disk. */
extern bool stopwatch_has_waited(void);
/* Cheap enough to call for each row. */
extern bool stopwatch_is_past(double ms);

/* The reading at which `share` of the time that is left before `end_ms` will have gone. */
static inline double
share_of_time(double share, double end_ms)
{
	double		now = stopwatch_ms();

	return now + share * (end_ms - now);
}

/* safety.c */
/* Most functions cannot be interrupted, and take time by the size of their input. So no larger value is touched. */
#define MAX_VALUE_BYTES (256 * 1024)

extern bool is_safe_expression(Node *expression);
extern bool is_safe_function(Oid function);
extern bool is_safe_index(const IndexOptInfo *index);

#pragma GCC visibility pop

#endif
