/*
 * Times a probe. Time in which other processes had the CPU does not count, or a busy server would get small samples
 * and unsteady plans. Once the probe has waited, as for a disk, all of its time counts.
 */
#include "probe/sandbox.h"

#include <sys/resource.h>

static double start_wall_ms;
static double start_cpu_ms;
static long start_waits;

/* Time that is known not to count. It spares stopwatch_is_past most of its system calls. */
static double uncounted_ms;

static double
cpu_ms(void)
{
	struct timespec used;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
	return used.tv_sec * 1e3 + used.tv_nsec / 1e6;
}

/* How often this process has given up the CPU by itself. */
static long
count_waits(void)
{
	struct rusage usage;

	getrusage(RUSAGE_SELF, &usage);
	return usage.ru_nvcsw;
}

void
start_stopwatch(void)
{
	start_waits = count_waits();
	start_cpu_ms = cpu_ms();
	start_wall_ms = now_ms();
	uncounted_ms = 0;
}

/* Changes nothing, so a signal handler may call it. */
double
stopwatch_ms(void)
{
	return count_waits() == start_waits ? cpu_ms() - start_cpu_ms : now_ms() - start_wall_ms - uncounted_ms;
}

bool
stopwatch_is_past(double ms)
{
	if (now_ms() - start_wall_ms - uncounted_ms < ms)
		return false;

	double		counted = stopwatch_ms();

	uncounted_ms = Max(now_ms() - start_wall_ms - counted, uncounted_ms);
	return counted >= ms;
}
