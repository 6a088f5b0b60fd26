/* What the coordinator asks of the operating system and of the lock manager. */
#include "auto/trial.h"

#include <fcntl.h>
#include <sys/resource.h>
#include <unistd.h>

#include "access/xlog.h"
#include "catalog/pg_database.h"
#include "pgstat.h"
#include "storage/lmgr.h"
#include "utils/array.h"
#include "utils/fmgrprotos.h"

/* The kernel counts idle time in steps of 10 ms, so a shorter look says little. */
#define IDLE_WINDOW_MS 100
/* This gets a thirtieth of a processor that is wanted. Any lower, and a trial could sit on a buffer's lock for long. */
#define TRIAL_NICENESS 15

double
idle_processors(void)
{
	static double looked_at_ms;
	static double idle_ticks;
	static double processors;
	double		now = now_ms();
	double		ticks;
	FILE	   *counters;

	if (now < looked_at_ms + IDLE_WINDOW_MS || (counters = fopen("/proc/stat", "r")) == NULL)
		return processors;
	/* Time in which a processor waits for the disk is not idle, since a trial would want the disk too. */
	if (fscanf(counters, "cpu %*f %*f %*f %lf", &ticks) == 1)
	{
		processors = looked_at_ms == 0 ? 0 : (ticks - idle_ticks) * 1e3 / sysconf(_SC_CLK_TCK) / (now - looked_at_ms);
		idle_ticks = ticks;
		looked_at_ms = now;
	}
	fclose(counters);
	return processors;
}

double
cpu_ms_of(pid_t pid)
{
#ifdef __linux__
	clockid_t	clock;
	struct timespec used;

	if (clock_getcpuclockid(pid, &clock) == 0 && clock_gettime(clock, &used) == 0)
		return used.tv_sec * 1e3 + used.tv_nsec / 1e6;
#endif
	return 0;
}

/* Each of PostgreSQL's processes is a session. Where Linux schedules sessions as groups, only the group's niceness counts. */
void
lower_priority(pid_t pid)
{
	char		path[64];
	int			group;

	if (getpriority(PRIO_PROCESS, pid) >= TRIAL_NICENESS || setpriority(PRIO_PROCESS, pid, TRIAL_NICENESS) != 0 || getsid(pid) != pid)
		return;
	snprintf(path, sizeof(path), "/proc/%d/autogroup", (int) pid);
	if ((group = open(path, O_WRONLY)) < 0)
		return;
	if (write(group, CppAsString2(TRIAL_NICENESS), strlen(CppAsString2(TRIAL_NICENESS))) < 0)
		elog(DEBUG1, "rowcast: could not write %s: %m", path);
	close(group);
}

static bool
is_blocked_by(pid_t waiter, pid_t pid)
{
	ArrayType  *blockers = DatumGetArrayTypeP(DirectFunctionCall1(pg_blocking_pids, Int32GetDatum(waiter)));

	for (int i = 0; i < ArrayGetNItems(ARR_NDIM(blockers), ARR_DIMS(blockers)); i++)
		if (((const int32 *) ARR_DATA_PTR(blockers))[i] == pid)
			return true;
	return false;
}

/* DROP DATABASE and its like take this lock, and then wait up to five seconds for other sessions to leave. */
static bool
is_database_wanted(Oid database)
{
	LOCKTAG		tag;

	SET_LOCKTAG_OBJECT(tag, InvalidOid, DatabaseRelationId, database, 0);
	return LockAcquire(&tag, RowExclusiveLock, true, true) == LOCKACQUIRE_NOT_AVAIL || !LockRelease(&tag, RowExclusiveLock, true);
}

/* A trial locks only tables, and holds a snapshot, for which CREATE INDEX CONCURRENTLY and recovery wait. */
bool
is_in_the_way(pid_t pid, Oid database)
{
	for (uint32 i = 0; i < ProcGlobal->allProcCount; i++)
	{
		const volatile PGPROC *process = &ProcGlobal->allProcs[i];
		uint32		event = process->wait_event_info;
		bool		awaits_lock = event == (PG_WAIT_LOCK | LOCKTAG_RELATION) || event == (PG_WAIT_LOCK | LOCKTAG_VIRTUALTRANSACTION);
		bool		is_recovery = i >= (uint32) MaxBackends && RecoveryInProgress();

		if (process->pid != 0 && (is_recovery ? awaits_lock || event == WAIT_EVENT_RECOVERY_CONFLICT_SNAPSHOT :
								  awaits_lock && is_blocked_by(process->pid, pid)))
			return true;
	}
	return is_database_wanted(database);
}
