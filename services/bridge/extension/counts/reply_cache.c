/*
 * The session's cache of the daemon's replies, by request. A request holds the statement's constants and the state of
 * its tables, so a change to either is a different request. The daemon closes the connection when its models change,
 * and no reply outlives the connection on which it came.
 */
#include "counts/ask.h"

#include "common/hashfn.h"
#include "utils/hsearch.h"

#define MAX_CACHE_BYTES (1024 * 1024)
#define MAX_CACHED_REPLY_BYTES (MAX_CACHE_BYTES / 4)

typedef struct CachedReply
{
	uint64		key;
	double		expires_ms;
	char	   *body;
	size_t		body_length;
	MergeRanges ranges;
} CachedReply;

static MemoryContext context;
static HTAB *replies;			/* NULL while the cache is empty */
static uint64 source_connection;

void
clear_cache(void)
{
	if (replies)
		MemoryContextReset(context);
	replies = NULL;
}

bool
has_cached_replies(void)
{
	if (source_connection != connection_number())
		clear_cache();
	return replies != NULL;
}

/* With 64 bits and a few thousand entries, two requests do not share a key by chance. */
uint64
cache_key(const StringInfoData *request)
{
	uint64		seed = hash_bytes_extended((const unsigned char *) settings.token, strlen(settings.token), 0);

	return hash_bytes_extended((const unsigned char *) request->data, request->len, seed);
}

/* Finds a reply that has not expired, and whose connection is still open. */
bool
find_cached_reply(uint64 key, HttpResponse *response, MergeRanges *ranges)
{
	const CachedReply *cached = has_cached_replies() ? hash_search(replies, &key, HASH_FIND, NULL) : NULL;

	if (cached == NULL || now_ms() >= cached->expires_ms)
		return false;
	if (!is_connection_idle())
	{
		clear_cache();
		return false;
	}
	/* A copy, since a nested planning may empty the cache while the caller still uses the reply. */
	*response = (HttpResponse) {
		.status = 200, .body_length = cached->body_length,
		.body = memcpy(palloc(cached->body_length), cached->body, cached->body_length),
	};
	*ranges = cached->ranges;
	return true;
}

/* Makes the empty table, in a memory context whose size is the cache's. */
static void
create_cache(void)
{
	if (context == NULL)
		context = AllocSetContextCreate(TopMemoryContext, "Rowcast replies", 0, 8 * 1024, 64 * 1024);

	HASHCTL		options = {.keysize = sizeof(uint64), .entrysize = sizeof(CachedReply), .hcxt = context};

	replies = hash_create("Rowcast reply index", 64, &options, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	source_connection = connection_number();
}

/* A full cache is emptied: filling it again costs one request for each statement that still repeats. */
void
cache_reply(uint64 key, const HttpResponse *response, const QueryBlock *block)
{
	if (response->cache_seconds == 0 || !response->keep_alive || response->body_length > MAX_CACHED_REPLY_BYTES)
		return;
	if (has_cached_replies() && MemoryContextMemAllocated(context, true) + response->body_length > MAX_CACHE_BYTES)
		clear_cache();
	if (replies == NULL)
		create_cache();

	MemoryContext caller = MemoryContextSwitchTo(context);
	CachedReply entry = {
		.key = key, .expires_ms = now_ms() + response->cache_seconds * 1000.0,
		.body = memcpy(palloc(response->body_length), response->body, response->body_length),
		.body_length = response->body_length, .ranges = save_merge_ranges(block),
	};

	MemoryContextSwitchTo(caller);

	bool		found;
	CachedReply *cached = hash_search(replies, &key, HASH_ENTER, &found);

	if (found)
	{
		pfree(cached->body);
		pfree(cached->ranges.ranges);
	}
	*cached = entry;
}
