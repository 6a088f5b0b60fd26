/* What became of a query block. When a statement's blocks differ, EXPLAIN names the latest in this list. */
#ifndef ROWCAST_OUTCOME_H
#define ROWCAST_OUTCOME_H

#include "common.h"

#pragma GCC visibility push(hidden)

typedef enum Outcome
{
	OUTCOME_NOTHING_TO_ESTIMATE,
	OUTCOME_POINT_QUERY,
	OUTCOME_PROTECTED,
	OUTCOME_CHEAP,
	OUTCOME_SKIPPED_ID,
	OUTCOME_ANSWERED,			/* this and the rest are counted in rowcast_stats */
	OUTCOME_DECLINED,
	OUTCOME_REFUSED,
	OUTCOME_BACKING_OFF,
	OUTCOME_TIMEOUT,			/* this and the rest are the daemon's failures */
	OUTCOME_UNREACHABLE,
	OUTCOME_OVERLOADED,
	OUTCOME_UNAUTHORIZED,
	OUTCOME_BAD_REPLY
} Outcome;

#define OUTCOMES (OUTCOME_BAD_REPLY + 1)

extern const char *outcome_name(Outcome outcome);
extern const char *outcome_text(Outcome outcome);

#pragma GCC visibility pop

#endif
