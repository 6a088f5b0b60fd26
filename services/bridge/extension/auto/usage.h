/* Measuring what a plan uses. */
#ifndef ROWCAST_USAGE_H
#define ROWCAST_USAGE_H

#include "common.h"

#include "executor/execdesc.h"

#pragma GCC visibility push(hidden)

/* The same as Usage in services/guard/protocol.ts. */
typedef struct Usage
{
	double		ms;
	double		cpu;
	double		worker_cpu;
	int64		workers;		/* that have reported their CPU time */
	int64		blocks;
	int64		reads;
	int64		sleeps;
} Usage;

extern void define_worker_clock(void (*install_hooks) (void));
extern void report_worker_clock(void);
/* Lets the workers of this session's parallel plans report their CPU time. */
extern void share_worker_clock(void);
/* The session's totals so far. */
extern Usage read_usage(void);
/* Adds what was used since `start`. */
extern void add_usage_since(Usage *sum, const Usage *start);
/* A receiver that passes rows on to `receiver`, and adds the time that it takes to `*ms`. */
extern DestReceiver *timed_receiver(DestReceiver *receiver, double *ms, MemoryContext context);

#pragma GCC visibility pop

#endif
