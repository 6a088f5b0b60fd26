/* State that outlives a statement: for the whole server when preloaded, else for this session. */
#ifndef ROWCAST_SHARED_H
#define ROWCAST_SHARED_H

#include "support/outcome.h"

#pragma GCC visibility push(hidden)

#define DAEMON_SLOTS 16

typedef struct DaemonHealth
{
	uint32		key;
	int			failures;		/* in a row */
	bool		warned;			/* of this outage */
	double		retry_at_ms;
	double		quiet_until_ms;
} DaemonHealth;

typedef struct Totals
{
	int64		blocks;
	int64		requests;
	int64		counts;
	double		elapsed_ms;
} Totals;

typedef struct Shared
{
	Totals		totals[OUTCOMES];
	DaemonHealth daemons[DAEMON_SLOTS];
} Shared;

extern void install_shared_memory(void);
/* A spinlock: hold it for a few plain statements only. */
extern Shared *lock_shared(void);
extern void unlock_shared(void);

#pragma GCC visibility pop

#endif
