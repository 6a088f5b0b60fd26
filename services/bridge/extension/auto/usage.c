/* Reads the clocks. Waits for a processor, a lock or the client are not a plan's doing, so they are left out. */
#include "auto/usage.h"

#include <sched.h>
#include <sys/resource.h>
#include <unistd.h>

#include "executor/instrument.h"

/* Network storage takes about this long for a random read. */
#define LONGEST_READ_MS 1.0
/* The unit of getrusage's ru_inblock. */
#define SECTOR_BYTES 512
/* With more pages from the disk than this, reading takes longer than all else. */
#define DISK_SHARE 0.02

Usage
read_usage(void)
{
	struct rusage used;

	getrusage(RUSAGE_SELF, &used);
	return (Usage) {
		.wall_ms = now_ms(),
		.cpu_ms = (used.ru_utime.tv_sec + used.ru_stime.tv_sec) * 1e3 + (used.ru_utime.tv_usec + used.ru_stime.tv_usec) / 1e3,
		.pages_read = (double) used.ru_inblock * SECTOR_BYTES / BLCKSZ,
	};
}

double
work_since(const Usage *start)
{
	Usage		now = read_usage();
	double		cpu_ms = now.cpu_ms - start->cpu_ms;
	double		waited_ms = Max(now.wall_ms - start->wall_ms - cpu_ms, 0);

	return cpu_ms + Min(waited_ms, (now.pages_read - start->pages_read) * LONGEST_READ_MS);
}

int
processor_count(void)
{
#ifdef CPU_COUNT
	cpu_set_t	allowed;

	if (sched_getaffinity(0, sizeof(allowed), &allowed) == 0)
		return CPU_COUNT(&allowed);
#endif
	return (int) Max(sysconf(_SC_NPROCESSORS_ONLN), 1);
}

bool
is_data_in_memory(void)
{
	return read_usage().pages_read <= DISK_SHARE * (pgBufferUsage.shared_blks_hit + pgBufferUsage.shared_blks_read);
}
