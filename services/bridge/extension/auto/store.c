/* Finds or makes the shared memory of a database. Each has a segment of its own, so none can evict another's records. */
#include "auto/store.h"
#include "support/json_writer.h"
#include "support/sandbox.h"
#include "support/settings.h"

#include <sys/statvfs.h>

#include "access/xlog.h"
#include "commands/dbcommands.h"
#include "common/hashfn.h"
#include "storage/ipc.h"
#include "storage/shmem.h"
#include "utils/guc.h"
#include "utils/timestamp.h"

/* Parallel queries fail when /dev/shm is full, and Docker gives it only 64 MB. */
#define SPARE_SHARED_BYTES (40.0 * 1024 * 1024)
#define RETRY_AFTER_MS 60000

static Anchor *anchor;
static dsm_segment *segment;
static Store *store;

Anchor *
open_anchor(void)
{
	if (anchor)
		return anchor;

	/* After an upgrade without a restart, older sessions keep to their own layout. */
	char	   *name = psprintf("rowcast auto %zu %zu", sizeof(Anchor), sizeof(Store));
	bool		found;

	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);

	Anchor	   *shared = ShmemInitStruct(name, sizeof(Anchor), &found);

	if (!found)
	{
		memset(shared, 0, sizeof(Anchor));
		shared->launched_at_ms = -INFINITY;
		shared->tranche = new_lock_tranche("rowcast");
		LWLockInitialize(&shared->lock, shared->tranche);
		pg_atomic_init_u64(&shared->trial.ended_cpu_us, 0);
	}
	LWLockRelease(AddinShmemInitLock);
	name_lock_tranche(shared->tranche, "rowcast");
	return anchor = shared;
}

void
write_database(StringInfo out)
{
	write_literal(out, "\"database\":{\"name\":");
	write_string(out, get_database_name(MyDatabaseId));
	appendStringInfo(out, ",\"system\":\"" UINT64_FORMAT "\",\"oid\":%u}", GetSystemIdentifier(), MyDatabaseId);
}

static bool
has_spare_memory(void)
{
	struct statvfs space;

	return dynamic_shared_memory_type != DSM_IMPL_POSIX || statvfs("/dev/shm", &space) != 0 || space.f_blocks == 0 ||
		(double) space.f_bavail * space.f_frsize > SPARE_SHARED_BYTES + sizeof(Store);
}

static dsm_segment *
create_store(const char *database_json)
{
	dsm_segment *created = has_spare_memory() ? dsm_create(sizeof(Store), DSM_CREATE_NULL_IF_MAXSEGMENTS) : NULL;

	if (created == NULL)
		return NULL;

	Store	   *fresh = memset(dsm_segment_address(created), 0, sizeof(Store));

	fresh->id = (uint32) hash_combine64(GetCurrentTimestamp(), dsm_segment_handle(created));
	fresh->database = MyDatabaseId;
	snprintf(fresh->database_json, sizeof(fresh->database_json), "%s", database_json);
	snprintf(fresh->address, sizeof(fresh->address), "%s", settings.daemon);
	snprintf(fresh->token, sizeof(fresh->token), "%s", settings.token);
	fresh->used_at_ms = now_ms();
	fresh->checked_at_ms = -INFINITY;
	fresh->off_at_ms = INFINITY;
	LWLockInitialize(&fresh->lock, anchor->tranche);
	for (int i = 0; i < RECORD_LOCKS; i++)
		LWLockInitialize(&fresh->record_locks[i].lock, anchor->tranche);
	dsm_pin_segment(created);
	dsm_pin_mapping(created);
	return created;
}

dsm_segment *
attach_store(dsm_handle handle)
{
	dsm_segment *attached = dsm_attach(handle);

	if (attached)
		dsm_pin_mapping(attached);
	return attached;
}

static uint32
daemon_hash(void)
{
	return mix(string_hash(settings.daemon, MAX_ADDRESS_LENGTH), string_hash(settings.token, MAX_TOKEN_LENGTH));
}

/* The slot of this session's store, or else a free one, or else NULL. */
static StoreSlot *
find_slot(void)
{
	uint32		daemon = daemon_hash();
	StoreSlot  *free = NULL;

	for (StoreSlot *slot = anchor->stores; slot < anchor->stores + MAX_STORES; slot++)
		if (slot->handle == DSM_HANDLE_INVALID)
			free = slot;
		else if (slot->database == MyDatabaseId && slot->daemon == daemon)
			return slot;
	return free;
}

bool
has_store(void)
{
	LWLockAcquire(&open_anchor()->lock, LW_SHARED);

	const StoreSlot *slot = find_slot();
	bool		exists = slot && slot->handle != DSM_HANDLE_INVALID;

	LWLockRelease(&anchor->lock);
	return exists;
}

/* Sets `segment`, unless all slots are taken or memory is short. */
static void
find_or_create(void *unused)
{
	StringInfoData database;

	initStringInfo(&database);
	write_database(&database);
	LWLockAcquire(&open_anchor()->lock, LW_EXCLUSIVE);

	StoreSlot  *slot = find_slot();

	if (slot && slot->handle != DSM_HANDLE_INVALID)
		segment = attach_store(slot->handle);
	else if (slot && (segment = create_store(database.data)) != NULL)
		*slot = (StoreSlot) {dsm_segment_handle(segment), MyDatabaseId, daemon_hash()};
	LWLockRelease(&anchor->lock);
}

Store *
open_store(void)
{
	static double retry_at_ms;

	if (store && !store->is_retired && strcmp(store->address, settings.daemon) == 0 && strcmp(store->token, settings.token) == 0)
		return store;
	if (segment)
		dsm_detach(segment);
	segment = NULL;
	store = NULL;
	if (now_ms() < retry_at_ms || !can_enter_sandbox())
		return NULL;
	run_in_sandbox(find_or_create, NULL);
	if (segment)
		return store = dsm_segment_address(segment);
	retry_at_ms = now_ms() + RETRY_AFTER_MS;
	ereport(LOG_SERVER_ONLY,
			(errmsg("rowcast: mode auto got no shared memory, so this session uses PostgreSQL's plans"),
			 errhint("It needs 4 MB of dynamic shared memory for each of at most %d databases, and leaves 40 MB free.", MAX_STORES),
			 errhidestmt(true), errhidecontext(true)));
	return NULL;
}

/* An ending process has already given up its mapping. */
Store *
current_store(void)
{
	return proc_exit_inprogress ? NULL : store;
}

/* The memory is freed once each session has noticed. */
void
retire_store(int slot, Store *retired)
{
	LWLockAcquire(&anchor->lock, LW_EXCLUSIVE);
	retired->is_retired = true;
	dsm_unpin_segment(anchor->stores[slot].handle);
	anchor->stores[slot].handle = DSM_HANDLE_INVALID;
	LWLockRelease(&anchor->lock);
}

void
use_daemon_of(const Store *served)
{
	SetConfigOption("rowcast.daemon", served->address, PGC_SUSET, PGC_S_OVERRIDE);
	SetConfigOption("rowcast.token", served->token, PGC_SUSET, PGC_S_OVERRIDE);
}
