/* The store's table of records. A subject can be in one bucket only, so a full table evicts without a search. */
#include "auto/store.h"

#include "common/hashfn.h"

/* Each eviction takes this much off the bucket's other stakes, so that what no longer runs is forgotten in the end. */
#define STAKE_DECAY 0.01

static LWLock *
lock_of(Store *store, int bucket)
{
	return &store->record_locks[bucket % RECORD_LOCKS].lock;
}

void
clear_record(Record *record)
{
	memset(record, 0, sizeof(Record));
	record->search_over_ms = INFINITY;
}

/* Gives the subject the place of the record that has least at stake. A free one has nothing. */
static Record *
evict(Store *store, int first, const Subject *subject)
{
	int			least = first;

	for (int i = first; i < first + BUCKET_RECORDS; i++)
	{
		if (store->subjects[i].user == InvalidOid)
		{
			least = i;
			break;
		}
		store->records[i].stake_ms *= 1 - STAKE_DECAY;
		if (store->records[i].stake_ms < store->records[least].stake_ms)
			least = i;
	}
	store->subjects[least] = *subject;
	clear_record(&store->records[least]);
	return &store->records[least];
}

Record *
lock_record(Store *store, const Subject *subject, RecordAccess access)
{
	int			bucket = hash_bytes((const unsigned char *) subject, sizeof(Subject)) % RECORD_BUCKETS;
	int			first = bucket * BUCKET_RECORDS;

	LWLockAcquire(lock_of(store, bucket), access == RECORD_READ ? LW_SHARED : LW_EXCLUSIVE);
	for (int i = first; i < first + BUCKET_RECORDS; i++)
		if (memcmp(&store->subjects[i], subject, sizeof(Subject)) == 0)
			return &store->records[i];
	if (access == RECORD_CREATE)
		return evict(store, first, subject);
	LWLockRelease(lock_of(store, bucket));
	return NULL;
}

void
unlock_record(Store *store, const Record *record)
{
	Assert(record >= store->records && record < store->records + lengthof(store->records));
	LWLockRelease(lock_of(store, (int) (record - store->records) / BUCKET_RECORDS));
}

void
visit_records(Store *store, void (*visit) (const Subject *, Record *, void *), void *argument)
{
	for (int bucket = 0; bucket < RECORD_BUCKETS; bucket++)
	{
		LWLockAcquire(lock_of(store, bucket), LW_EXCLUSIVE);
		for (int i = bucket * BUCKET_RECORDS; i < (bucket + 1) * BUCKET_RECORDS; i++)
			if (store->subjects[i].user != InvalidOid)
				visit(&store->subjects[i], &store->records[i], argument);
		LWLockRelease(lock_of(store, bucket));
	}
}

void
set_verdict(Record *record, const Verdict *verdict)
{
	if (verdict->switches != record->verdict.switches || verdict->plan != record->verdict.plan)
	{
		record->chosen = (History) {0};
		record->losses = 0;
	}
	record->verdict = *verdict;
	record->stake_ms = Max(record->stake_ms, verdict->postgres_ms);
}

bool
find_pin(Store *store, int64 query_id, int64 shape, uint32 *switches)
{
	bool		found = false;

	if (store->pin_count == 0)
		return false;
	LWLockAcquire(&store->lock, LW_SHARED);
	for (int i = 0; i < store->pin_count && !found; i++)
		if ((found = store->pins[i].shape == shape || store->pins[i].query_id == query_id))
			*switches = store->pins[i].switches;
	LWLockRelease(&store->lock);
	return found;
}
