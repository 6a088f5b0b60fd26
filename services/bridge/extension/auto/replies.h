/* The replies of POST /v1/sync and POST /v1/trials. This uses nothing of PostgreSQL's, so it is fuzzed on its own. */
#ifndef ROWCAST_REPLIES_H
#define ROWCAST_REPLIES_H

#include "auto/verdict.h"

#include <stddef.h>

#pragma GCC visibility push(hidden)

#define MAX_SYNCED_VERDICTS 128
#define MAX_DESCRIBED 256
#define MAX_SKIPPED_PLANS 128

typedef struct SyncedVerdict
{
	Subject		subject;
	Verdict		verdict;
	double		search_after_ms;
	double		search_over_ms;
	bool		is_proven;
	bool		is_reset;
} SyncedVerdict;

/* What does not fit in a list is left out. */
typedef struct SyncReply
{
	double		epoch;
	double		version;
	bool		has_more;
	bool		forgets;
	double		forget_version;
	int			verdict_count;
	SyncedVerdict verdicts[MAX_SYNCED_VERDICTS];
	int			undescribed_count;
	Subject		undescribed[MAX_DESCRIBED];
	int			pin_count;
	Pin			pins[MAX_PINS];
} SyncReply;

typedef struct TrialOrder
{
	bool		is_done;
	Verdict		verdict;		/* only its switches and skeleton */
	double		limit_ms;
	int			skipped_count;
	uint32_t	skipped_plans[MAX_SKIPPED_PLANS];
} TrialOrder;

extern bool read_sync_reply(const char *text, size_t length, SyncReply *reply);
extern bool read_trial_order(const char *text, size_t length, TrialOrder *order);

#pragma GCC visibility pop

#endif
