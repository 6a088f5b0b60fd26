/*
 * Times a probe. Time in which other processes had the CPU does not count, or a busy server would get small samples
 * and unsteady plans. Time spent waiting for a disk does.
 */
#include "probe/run.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

static double start_wall_ms;
static double start_cpu_ms;
static double start_queued_ms;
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

/* How long this process has been ready to run without a CPU. Only Linux tells; elsewhere it is 0. */
static double
queued_ms(void)
{
	char		text[80];
	int			file = open("/proc/self/schedstat", O_RDONLY | O_CLOEXEC);
	ssize_t		length = file < 0 ? 0 : read(file, text, sizeof(text));
	double		nanoseconds = 0;
	int			field = 0;

	if (file >= 0)
		close(file);
	for (ssize_t i = 0; i < length; i++)
		if (text[i] == ' ')
			field++;
		else if (field == 1)
			nanoseconds = 10 * nanoseconds + (text[i] - '0');
	return nanoseconds / 1e6;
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
	start_queued_ms = queued_ms();
	start_wall_ms = now_ms();
	uncounted_ms = 0;
}

bool
stopwatch_has_waited(void)
{
	return count_waits() != start_waits;
}

/* Changes nothing, so a signal handler may call it. */
double
stopwatch_ms(void)
{
	double		cpu = cpu_ms() - start_cpu_ms;

	if (!stopwatch_has_waited())
		return cpu;

	/* In this order, a pause between the two readings is not charged. */
	double		wall = now_ms() - start_wall_ms;
	double		queued = queued_ms() - start_queued_ms;

	return Max(cpu, wall - Max(queued, uncounted_ms));
}

bool
stopwatch_is_past(double ms)
{
	double		wall = now_ms() - start_wall_ms;

	if (wall - uncounted_ms < ms)
		return false;

	double		counted = stopwatch_ms();

	uncounted_ms = Max(wall - counted, uncounted_ms);
	return counted >= ms;
}
