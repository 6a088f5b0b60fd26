/* Getting a block's counts from the daemon. */
#ifndef ROWCAST_ASK_H
#define ROWCAST_ASK_H

#include "daemon/daemon.h"
#include "planning/planning.h"

#pragma GCC visibility push(hidden)

/* work_ahead.c */
typedef struct MergeRanges
{
	MergeScanSelCache *ranges;	/* in the order of a block's keys */
	int			length;
} MergeRanges;

/* `argument` is the QueryBlock. */
extern void work_ahead(void *argument);
extern MergeRanges save_merge_ranges(const QueryBlock *block);
extern void restore_merge_ranges(const QueryBlock *block, MergeRanges saved);

/* ask.c: fills the block's reply. The wait is taken from its planning's allowance. */
extern Outcome ask_daemon(QueryBlock *block);
/* For a block with no table to ask about: whether the last reply allowed probes, and its daemon is still there. */
extern bool has_daemon_allowed_probes(void);

/* reply_cache.c */
extern uint64 cache_key(const StringInfoData *request);
/* `ranges` lasts until the cache is next used. */
extern bool find_cached_reply(uint64 key, HttpResponse *response, MergeRanges *ranges);
/* Keeps a valid reply, if the daemon allowed that, and the work that was done ahead on its block. */
extern void cache_reply(uint64 key, const HttpResponse *response, const QueryBlock *block);
extern bool has_cached_replies(void);
extern void clear_cache(void);

#pragma GCC visibility pop

#endif
