/* Reads the clocks and the buffer counters, those of parallel workers included. */
#include "auto/usage.h"

#include <sys/resource.h>

#include "access/parallel.h"
#include "access/session.h"
#include "executor/executor.h"
#include "port/atomics.h"
#include "utils/guc.h"

/* In the memory that a session shares with its workers. */
typedef struct WorkerClock
{
	pg_atomic_uint64 microseconds;
	pg_atomic_uint64 workers;
} WorkerClock;

/* Where the clock is. Settings are the one thing of ours that PostgreSQL copies to a worker. */
static char *clock_address;
static bool is_setting_address;
static WorkerClock *worker_clock;

static void (*install_worker_hooks) (void);

static double
cpu_ms(void)
{
	struct timespec used;

	clock_gettime(CLOCK_THREAD_CPUTIME_ID, &used);
	return used.tv_sec * 1e3 + used.tv_nsec / 1e6;
}

static int64
sleeps_so_far(void)
{
	struct rusage used;

	getrusage(RUSAGE_SELF, &used);
	return used.ru_nvcsw;
}

/* In a worker: adds its CPU time so far to the leader's clock. The leader waits for workers to finish before it reads. */
void
report_worker_clock(void)
{
	static double reported_ms;
	dsa_pointer address = (dsa_pointer) strtoull(clock_address, NULL, 10);

	if (!DsaPointerIsValid(address) || CurrentSession == NULL || CurrentSession->area == NULL)
		return;

	WorkerClock *clock = dsa_get_address(CurrentSession->area, address);
	double		now = cpu_ms();

	pg_atomic_fetch_add_u64(&clock->workers, reported_ms == 0);
	pg_atomic_fetch_add_u64(&clock->microseconds, (int64) ((now - reported_ms) * 1e3));
	reported_ms = now;
}

/* A wrong address would corrupt memory, so nobody else may set it. */
static bool
check_address(char **address, void **extra, GucSource source)
{
	return (*address)[0] == '\0' || is_setting_address || IsParallelWorker();
}

static void
assign_address(const char *address, void *extra)
{
	if (IsParallelWorker() && address[0] != '\0')
		install_worker_hooks();
}

void
define_worker_clock(void (*install_hooks) (void))
{
	install_worker_hooks = install_hooks;
	DefineCustomStringVariable("rowcast.worker_clock", "Internal: where parallel workers report their CPU time.", NULL,
							   &clock_address, "", PGC_SUSET,
							   GUC_NO_SHOW_ALL | GUC_NO_RESET_ALL | GUC_NOT_IN_SAMPLE | GUC_DISALLOW_IN_FILE,
							   check_address, assign_address, NULL);
}

void
share_worker_clock(void)
{
	if (worker_clock || GetSessionDsmHandle() == DSM_HANDLE_INVALID)
		return;

	dsa_pointer address = dsa_allocate_extended(CurrentSession->area, sizeof(WorkerClock), DSA_ALLOC_NO_OOM);

	if (!DsaPointerIsValid(address))
		return;
	worker_clock = dsa_get_address(CurrentSession->area, address);
	pg_atomic_init_u64(&worker_clock->microseconds, 0);
	pg_atomic_init_u64(&worker_clock->workers, 0);
	/* An override outlasts a rollback. At the level DEBUG1 a failure is no error. */
	is_setting_address = true;
	set_config_option("rowcast.worker_clock", psprintf(UINT64_FORMAT, (uint64) address), PGC_SUSET, PGC_S_OVERRIDE,
					  GUC_ACTION_SET, true, DEBUG1, false);
	is_setting_address = false;
}

Usage
read_usage(void)
{
	int64		reads = pgBufferUsage.shared_blks_read + pgBufferUsage.local_blks_read;

	return (Usage) {
		.ms = now_ms(),
		.cpu = cpu_ms(),
		.worker_cpu = worker_clock ? pg_atomic_read_u64(&worker_clock->microseconds) / 1e3 : 0,
		.workers = worker_clock ? pg_atomic_read_u64(&worker_clock->workers) : 0,
		.blocks = reads + pgBufferUsage.shared_blks_hit + pgBufferUsage.local_blks_hit,
		.reads = reads,
		.sleeps = sleeps_so_far(),
	};
}

void
add_usage_since(Usage *sum, const Usage *start)
{
	Usage		now = read_usage();

	sum->ms += now.ms - start->ms;
	sum->cpu += now.cpu - start->cpu;
	sum->worker_cpu += now.worker_cpu - start->worker_cpu;
	sum->workers += now.workers - start->workers;
	sum->blocks += now.blocks - start->blocks;
	sum->sleeps += now.sleeps - start->sleeps;
	sum->reads += now.reads - start->reads;
}
