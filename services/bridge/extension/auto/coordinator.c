/*
 * The coordinator: one background worker for the whole server, which a backend starts when there is none. It syncs each
 * database's store with its daemon, and has the waiting jobs tried. It is in no database, so it keeps none from being dropped.
 */
#include "auto/sync.h"
#include "auto/trial.h"

#include "access/heapam.h"
#include "access/tableam.h"
#include "access/xact.h"
#include "catalog/pg_database.h"
#include "pgstat.h"
#include "postmaster/interrupt.h"
#include "storage/ipc.h"
#include "utils/guc.h"

#define RELAUNCH_AFTER_MS 1000
#define SYNC_EVERY_MS 500
#define URGENT_SYNC_EVERY_MS 20
#define SYNC_TIMEOUT_MS 2000
/* A trial that is in the way of DDL is noticed within these two together. */
#define TRIAL_TICK_MS 10
#define SYNC_TIMEOUT_IN_TRIAL_MS 200
#define JOB_TICK_MS 50
/* A store that has not been used for this long is no longer synced, and with the last one the coordinator ends. */
#define UNUSED_AFTER_MS (10 * 60 * 1000)
/* Its memory is given back if its daemon has also been stopped for this long. */
#define RETIRE_AFTER_MS 60000
#define LOOK_FOR_DROPS_EVERY_MS 5000

typedef struct Served
{
	dsm_segment *segment;
	Store	   *store;
	StringInfoData unanswered;
	double		synced_at_ms;	/* by the coordinator: a backend's sync does not deliver `unanswered` */
} Served;

PGDLLEXPORT void rowcast_coordinator_main(Datum unused);

static Served served[MAX_STORES];

void
ensure_coordinator(void)
{
	Anchor	   *anchor = open_anchor();

	if (anchor->coordinator || now_ms() < anchor->launched_at_ms + RELAUNCH_AFTER_MS)
		return;
	anchor->launched_at_ms = now_ms();
	start_worker("rowcast coordinator", "rowcast_coordinator_main", NULL);
}

void
wake_coordinator(void)
{
	PGPROC	   *coordinator = open_anchor()->coordinator;

	if (coordinator)
		SetLatch(&coordinator->procLatch);
}

static void
resign(int code, Datum unused)
{
	Anchor	   *anchor = open_anchor();

	/* Nobody would watch it. */
	if (anchor->trial.pid != 0)
		kill(anchor->trial.pid, SIGTERM);
	anchor->coordinator = NULL;
}

static bool
take_office(Anchor *anchor)
{
	LWLockAcquire(&anchor->lock, LW_EXCLUSIVE);

	bool		is_vacant = anchor->coordinator == NULL;

	if (is_vacant)
		anchor->coordinator = MyProc;
	LWLockRelease(&anchor->lock);
	if (is_vacant)
		before_shmem_exit(resign, 0);
	return is_vacant;
}

/* Only the coordinator frees a slot, so one that it has attached stays the same. */
static void
attach_new_stores(Anchor *anchor)
{
	MemoryContext caller = MemoryContextSwitchTo(TopMemoryContext);

	LWLockAcquire(&anchor->lock, LW_SHARED);
	for (int slot = 0; slot < MAX_STORES; slot++)
		if (served[slot].store == NULL && anchor->stores[slot].handle != DSM_HANDLE_INVALID &&
			(served[slot].segment = attach_store(anchor->stores[slot].handle)) != NULL)
		{
			served[slot].store = dsm_segment_address(served[slot].segment);
			initStringInfo(&served[slot].unanswered);
		}
	LWLockRelease(&anchor->lock);
	MemoryContextSwitchTo(caller);
}

static List *
existing_databases(void)
{
	MemoryContext caller = CurrentMemoryContext;
	List	   *databases = NIL;
	HeapTuple	row;

	StartTransactionCommand();

	Relation	catalog = table_open(DatabaseRelationId, AccessShareLock);
	TableScanDesc scan = table_beginscan_catalog(catalog, 0, NULL);

	MemoryContextSwitchTo(caller);
	while ((row = heap_getnext(scan, ForwardScanDirection)) != NULL)
		databases = lappend_oid(databases, ((Form_pg_database) GETSTRUCT(row))->oid);
	table_endscan(scan);
	table_close(catalog, AccessShareLock);
	CommitTransactionCommand();
	MemoryContextSwitchTo(caller);
	return databases;
}

static void
retire_dead_stores(void)
{
	const List *databases = existing_databases();

	for (int slot = 0; slot < MAX_STORES; slot++)
	{
		Store	   *store = served[slot].store;

		if (store == NULL || is_trial_of(store) ||
			(list_member_oid(databases, store->database) && now_ms() < Max(store->used_at_ms, store->off_at_ms) + RETIRE_AFTER_MS))
			continue;
		retire_store(slot, store);
		dsm_detach(served[slot].segment);
		pfree(served[slot].unanswered.data);
		served[slot] = (Served) {0};
	}
}

static bool
is_in_use(const Store *store)
{
	return store && now_ms() < store->used_at_ms + UNUSED_AFTER_MS;
}

/* Returns the time until a sync is next due, or infinity if no store is in use. */
static double
sync_due_stores(void)
{
	double		next_ms = INFINITY;

	for (int slot = 0; slot < MAX_STORES; slot++)
	{
		Store	   *store = served[slot].store;

		if (!is_in_use(store))
			continue;
		if (now_ms() >= served[slot].synced_at_ms + (store->is_urgent ? URGENT_SYNC_EVERY_MS : SYNC_EVERY_MS))
		{
			served[slot].synced_at_ms = now_ms();
			use_daemon_of(store);
			sync_store(store, &served[slot].unanswered, supervise_trial() ? SYNC_TIMEOUT_IN_TRIAL_MS : SYNC_TIMEOUT_MS);
		}
		next_ms = Min(next_ms, store->is_urgent ? URGENT_SYNC_EVERY_MS : served[slot].synced_at_ms + SYNC_EVERY_MS - now_ms());
	}
	return next_ms;
}

/* Offers the job with most at stake on the whole server. Returns whether there is one. */
static bool
offer_best_job(void)
{
	const Served *owner = NULL;
	Job			best;
	Job			job;

	for (const Served *one = served; one < served + MAX_STORES; one++)
		if (is_in_use(one->store) && one->store->off_at_ms == INFINITY && one->unanswered.len == 0 &&
			find_ready_job(one->store, &job) && (owner == NULL || job.stake_ms > best.stake_ms))
		{
			owner = one;
			best = job;
		}
	if (owner)
		offer_job(owner->store, dsm_segment_handle(owner->segment), &best);
	return owner != NULL;
}

void
rowcast_coordinator_main(Datum unused)
{
	Anchor	   *anchor = open_anchor();
	MemoryContext round = AllocSetContextCreate(TopMemoryContext, "rowcast coordinator", ALLOCSET_DEFAULT_SIZES);
	double		looked_at_ms = now_ms();

	pqsignal(SIGHUP, SignalHandlerForConfigReload);
	pqsignal(SIGTERM, SignalHandlerForShutdownRequest);
	BackgroundWorkerUnblockSignals();
	BackgroundWorkerInitializeConnection(NULL, NULL, 0);
	SetConfigOption("default_transaction_isolation", "read committed", PGC_SUSET, PGC_S_OVERRIDE);
	SetConfigOption("rowcast.timeout", CppAsString2(SYNC_TIMEOUT_MS), PGC_SUSET, PGC_S_OVERRIDE);
	if (!take_office(anchor))
		return;
	while (!ShutdownRequestPending)
	{
		MemoryContextSwitchTo(round);
		MemoryContextReset(round);
		CHECK_FOR_INTERRUPTS();
		if (ConfigReloadPending)
		{
			ConfigReloadPending = false;
			ProcessConfigFile(PGC_SIGHUP);
		}
		attach_new_stores(anchor);

		double		wait_ms = sync_due_stores();

		if (wait_ms == INFINITY && !supervise_trial())
			return;
		if (now_ms() > looked_at_ms + LOOK_FOR_DROPS_EVERY_MS)
		{
			retire_dead_stores();
			looked_at_ms = now_ms();
		}
		idle_processors();
		if (!supervise_trial() && offer_best_job())
			wait_ms = Min(wait_ms, JOB_TICK_MS);
		if (supervise_trial())
			wait_ms = Min(wait_ms, TRIAL_TICK_MS);
		WaitLatch(MyLatch, WL_LATCH_SET | WL_TIMEOUT | WL_EXIT_ON_PM_DEATH, (long) Max(ceil(wait_ms), 1), PG_WAIT_EXTENSION);
		ResetLatch(MyLatch);
	}
}
