/*
 * Starts one trial at a time, and ends it with its process if it is late or in the way. No handler can catch that.
 *
 * Two processors are often one core, where a trial slows its neighbour by a quarter at any priority. So from half of them
 * in use, trials run on credit that grows by rowcast.trial_share of the time, or faster while one is still idle. With
 * none idle they keep the usual priority, or they would never end.
 */
#include "auto/settings.h"
#include "auto/sync.h"
#include "auto/trial.h"
#include "auto/usage.h"

#include <signal.h>

#define IDLE_ENOUGH 0.6
#define HALF_BUSY_SHARES 3
/* On a busy server a search begins with credit for this many of the caller's runs and its own start, and may overdraw a little. */
#define RUNS_OF_A_SEARCH 6
#define START_MS 40
#define MAX_CREDIT_MS 5000
#define OVERDRAFT_MS 500
/* A trial that gets less than this share of a processor, for this long, only holds its snapshot. */
#define STARVED_SHARE 0.15
#define STARVED_MS 1000
/* A job is dropped if it has been begun this often without coming to an end. */
#define MAX_STARTS 5
#define RETRY_AFTER_MS 1000

typedef struct Supervision
{
	BackgroundWorkerHandle *worker;	/* NULL if no trial runs */
	Store	   *store;
	uint32		job;
	double		ends_at_ms;
	double		cpu_ms;			/* of all its processes */
	double		window_at_ms;
	double		window_cpu_ms;
	bool		is_ending;
	bool		keeps_job;		/* it was ended through no fault of the job's */
} Supervision;

static Supervision current;
static double credit_ms;
static double credited_at_ms;

bool
is_trial_of(const Store *store)
{
	return current.worker && current.store == store;
}

void
offer_job(Store *store, dsm_handle handle, const Job *job)
{
	RunningTrial *trial = &open_anchor()->trial;
	double		now = now_ms();
	bool		is_full = idle_processors() < IDLE_ENOUGH;
	bool		is_busy = !job->is_forced && idle_processors() < (processor_count() + IDLE_ENOUGH) / 2;
	double		share = job->trial_share * (is_full ? 1 : HALF_BUSY_SHARES);

	credit_ms = Min(credit_ms + (credited_at_ms == 0 ? 0 : now - credited_at_ms) * share, MAX_CREDIT_MS);
	credited_at_ms = now;
	/* A trial of an earlier coordinator's may still be ending. */
	if (trial->pid != 0 || (is_busy && credit_ms < Min(RUNS_OF_A_SEARCH * job->caller_ms + START_MS, MAX_CREDIT_MS)))
		return;
	trial->store = handle;
	trial->job = job->id;
	trial->is_busy = is_busy;
	trial->keeps_priority = is_full || job->is_forced;
	trial->is_unanswered = false;
	trial->late_at_cpu_ms = INFINITY;
	pg_atomic_write_u64(&trial->ended_cpu_us, 0);
	current = (Supervision) {.store = store, .job = job->id, .ends_at_ms = now + job->trial_timeout_ms, .window_at_ms = now};

	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

	if (!start_worker("rowcast trial", "rowcast_trial_main", &current.worker))
		current.worker = NULL;
	MemoryContextSwitchTo(caller);
}

/* Also gives its parallel workers the trial's priority. */
static double
cpu_of_trial(RunningTrial *trial, pid_t pid)
{
	double		cpu_ms = cpu_ms_of(pid) + pg_atomic_read_u64(&trial->ended_cpu_us) / 1e3;

	for (int i = 0; i < MaxBackends; i++)
	{
		const volatile PGPROC *process = &ProcGlobal->allProcs[i];
		const PGPROC *leader = process->lockGroupLeader;
		pid_t		member = process->pid;

		if (leader == NULL || leader->pid != pid || member == pid || member == 0)
			continue;
		cpu_ms += cpu_ms_of(member);
		if (!trial->keeps_priority)
			lower_priority(member);
	}
	return cpu_ms;
}

static bool
is_starved(const RunningTrial *trial)
{
	double		window_ms = now_ms() - current.window_at_ms;
	double		cpu_ms = current.cpu_ms - current.window_cpu_ms;

	if (window_ms < STARVED_MS)
		return false;
	current.window_at_ms = now_ms();
	current.window_cpu_ms = current.cpu_ms;
	return !trial->keeps_priority && cpu_ms < STARVED_SHARE * window_ms && idle_processors() < STARVED_SHARE;
}

/* The search begins again, and this trial's plan then counts as cut without being run. */
static bool
note_kill(const RunningTrial *trial)
{
	Job		   *job = lock_job(current.store, current.job);
	bool		has_room = job && job->killed_count < MAX_KILLED_TRIALS;

	if (has_room)
	{
		job->killed[job->killed_count].switches = trial->switches;
		job->killed[job->killed_count++].limit_ms = trial->limit_ms;
	}
	if (job)
		LWLockRelease(&current.store->lock);
	return has_room;
}

static void
check_running_trial(RunningTrial *trial, pid_t pid)
{
	double		cpu_ms = cpu_of_trial(trial, pid);

	current.cpu_ms = Max(current.cpu_ms, cpu_ms);
	if (is_in_the_way(pid, current.store->database) || is_starved(trial))
		current.keeps_job = true;
	else if (cpu_ms > trial->late_at_cpu_ms)
		current.keeps_job = note_kill(trial);
	else if (now_ms() < current.ends_at_ms && !(trial->is_busy && cpu_ms > credit_ms + OVERDRAFT_MS))
		return;
	current.is_ending = true;
	TerminateBackgroundWorker(current.worker);
}

static void
close_trial(RunningTrial *trial)
{
	Job		   *job = current.keeps_job || trial->is_unanswered ? lock_job(current.store, current.job) : NULL;
	bool		is_kept = job && ++job->starts < MAX_STARTS;

	if (job)
	{
		job->ready_at_ms = now_ms() + (job->starts > job->killed_count ? RETRY_AFTER_MS * job->starts : 0);
		LWLockRelease(&current.store->lock);
	}
	if (!is_kept)
		remove_job(current.store, current.job);
	if (trial->is_busy)
		credit_ms -= Max(current.cpu_ms, START_MS);
	current.store->is_urgent = true;
	trial->pid = 0;
	pfree(current.worker);
	current.worker = NULL;
	wake_coordinator();
}

bool
supervise_trial(void)
{
	RunningTrial *trial = &open_anchor()->trial;
	pid_t		pid;

	if (current.worker == NULL)
		return false;

	BgwHandleStatus status = GetBackgroundWorkerPid(current.worker, &pid);

	if (status == BGWH_STOPPED)
		close_trial(trial);
	else if (status == BGWH_STARTED && !current.is_ending)
		check_running_trial(trial, pid);
	return current.worker != NULL;
}
