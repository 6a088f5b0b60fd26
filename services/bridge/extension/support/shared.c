/* The little state that outlives a statement. It is in shared memory if the library is preloaded. */
#include "support/shared.h"

#include "storage/ipc.h"
#include "storage/lwlock.h"
#include "storage/shmem.h"
#include "storage/spin.h"

typedef struct Guarded
{
	slock_t		lock;
	Shared		state;
} Guarded;

static Guarded own;
static Guarded *guarded = &own;
static shmem_startup_hook_type next_startup_hook;

static void
attach(void)
{
	bool		found;

	if (next_startup_hook)
		next_startup_hook();
	LWLockAcquire(AddinShmemInitLock, LW_EXCLUSIVE);
	guarded = ShmemInitStruct("rowcast", sizeof(Guarded), &found);
	if (!found)
	{
		memset(guarded, 0, sizeof(Guarded));
		SpinLockInit(&guarded->lock);
	}
	LWLockRelease(AddinShmemInitLock);
}

#if HAS_SHMEM_REQUEST_HOOK
static shmem_request_hook_type next_request_hook;

static void
request(void)
{
	if (next_request_hook)
		next_request_hook();
	RequestAddinShmemSpace(sizeof(Guarded));
}
#endif

void
install_shared_memory(void)
{
	SpinLockInit(&own.lock);
	if (!process_shared_preload_libraries_in_progress)
		return;
#if HAS_SHMEM_REQUEST_HOOK
	next_request_hook = shmem_request_hook;
	shmem_request_hook = request;
#else
	RequestAddinShmemSpace(sizeof(Guarded));
#endif
	next_startup_hook = shmem_startup_hook;
	shmem_startup_hook = attach;
}

Shared *
lock_shared(void)
{
	SpinLockAcquire(&guarded->lock);
	return &guarded->state;
}

void
unlock_shared(void)
{
	SpinLockRelease(&guarded->lock);
}
