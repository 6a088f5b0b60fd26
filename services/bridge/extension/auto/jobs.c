/* The queue of calls that wait for trials. When it is full, the job with least at stake gives way. */
#include "auto/store.h"

#include "common/pg_lzcompress.h"

/* No one statement takes more than a quarter of the chunks. */
#define MAX_PACKED_BYTES (JOB_CHUNKS / 4 * JOB_CHUNK_BYTES)

/* Frees the slot and its chunks. The caller holds the lock. */
static void
free_job(Store *store, Job *job)
{
	for (int i = 0; i < JOB_CHUNKS; i++)
		if (store->chunk_owners[i] == job->id)
			store->chunk_owners[i] = 0;
	job->id = 0;
}

static Job *
job_with_id(Store *store, uint32 id)
{
	for (int i = 0; i < MAX_JOBS; i++)
		if (store->jobs[i].id == id)
			return &store->jobs[i];
	return NULL;
}

/* The job with least at stake, if that is under `stake_ms`. */
static Job *
lesser_job(Store *store, double stake_ms)
{
	Job		   *least = NULL;

	for (Job *job = store->jobs; job < store->jobs + MAX_JOBS; job++)
		if (job->id != 0 && job->stake_ms < (least ? least->stake_ms : stake_ms))
			least = job;
	return least;
}

static int
free_chunks(const Store *store)
{
	int			count = 0;

	for (int i = 0; i < JOB_CHUNKS; i++)
		count += store->chunk_owners[i] == 0;
	return count;
}

bool
has_room_for_job(Store *store, const Subject *subject, double stake_ms)
{
	LWLockAcquire(&store->lock, LW_SHARED);

	bool		has_room = job_with_id(store, 0) || lesser_job(store, stake_ms);

	for (const Job *job = store->jobs; job < store->jobs + MAX_JOBS; job++)
		has_room &= job->id == 0 || memcmp(&job->subject, subject, sizeof(Subject)) != 0;
	LWLockRelease(&store->lock);
	return has_room;
}

uint32
queue_job(Store *store, const Job *job, const StringInfoData *statement)
{
	char	   *packed = palloc(PGLZ_MAX_OUTPUT(statement->len));
	int			bytes = pglz_compress(statement->data, statement->len, packed, PGLZ_strategy_always);
	int			chunks = (bytes + JOB_CHUNK_BYTES - 1) / JOB_CHUNK_BYTES;
	uint32		id = 0;
	Job		   *slot;

	if (bytes <= 0 || bytes > MAX_PACKED_BYTES)
		return 0;
	LWLockAcquire(&store->lock, LW_EXCLUSIVE);
	while ((!job_with_id(store, 0) || free_chunks(store) < chunks) && (slot = lesser_job(store, job->stake_ms)) != NULL)
		free_job(store, slot);
	if ((slot = job_with_id(store, 0)) != NULL && free_chunks(store) >= chunks)
	{
		*slot = *job;
		slot->id = id = store->last_job = store->last_job % PG_UINT32_MAX + 1;
		slot->bytes = statement->len;
		slot->packed_bytes = bytes;
		for (int i = 0, at = 0; i < JOB_CHUNKS && at < bytes; i++)
			if (store->chunk_owners[i] == 0)
			{
				store->chunk_owners[i] = id;
				memcpy(store->chunks[i], packed + at, Min(bytes - at, JOB_CHUNK_BYTES));
				at += JOB_CHUNK_BYTES;
			}
	}
	LWLockRelease(&store->lock);
	return id;
}

Job *
lock_job(Store *store, uint32 id)
{
	Assert(id != 0);
	LWLockAcquire(&store->lock, LW_EXCLUSIVE);

	Job		   *job = job_with_id(store, id);

	if (job == NULL)
		LWLockRelease(&store->lock);
	return job;
}

void
remove_job(Store *store, uint32 id)
{
	Job		   *job = lock_job(store, id);

	if (job == NULL)
		return;
	free_job(store, job);
	LWLockRelease(&store->lock);
}

void
forget_jobs(Store *store, const Subject *subject)
{
	for (Job *job = store->jobs; job < store->jobs + MAX_JOBS; job++)
		if (job->id != 0 && (subject == NULL || memcmp(&job->subject, subject, sizeof(Subject)) == 0))
			free_job(store, job);
}

bool
find_ready_job(Store *store, Job *best)
{
	double		now = now_ms();

	best->id = 0;
	LWLockAcquire(&store->lock, LW_SHARED);
	for (const Job *job = store->jobs; job < store->jobs + MAX_JOBS; job++)
		if (job->id != 0 && job->ready_at_ms <= now && (best->id == 0 || job->stake_ms > best->stake_ms))
			*best = *job;
	LWLockRelease(&store->lock);
	return best->id != 0;
}

char *
read_job(Store *store, uint32 id, Job *job)
{
	char	   *packed = palloc(MAX_PACKED_BYTES);
	const Job  *queued = lock_job(store, id);

	if (queued == NULL)
		return NULL;
	*job = *queued;
	for (int i = 0, at = 0; i < JOB_CHUNKS; i++)
		if (store->chunk_owners[i] == id)
		{
			memcpy(packed + at, store->chunks[i], JOB_CHUNK_BYTES);
			at += JOB_CHUNK_BYTES;
		}
	LWLockRelease(&store->lock);

	char	   *statement = palloc(job->bytes);

	return pglz_decompress(packed, job->packed_bytes, statement, job->bytes, true) == job->bytes ? statement : NULL;
}
