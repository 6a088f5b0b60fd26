/* Hashes that tell statements, and their constants, apart. */
#ifndef ROWCAST_FINGERPRINT_H
#define ROWCAST_FINGERPRINT_H

#include "common.h"

#include "common/hashfn.h"
#include "nodes/params.h"

#pragma GCC visibility push(hidden)

/* Mixes `value` into `hash`. The order of the values matters. */
static inline uint32
mix(uint32 hash, uint32 value)
{
	return murmurhash32(hash_combine(hash, value));
}

typedef struct Constants
{
	uint32		hash;			/* of those written in the statement */
	Bitmapset  *parameters;		/* the numbers of its $n */
} Constants;

extern int64 query_id_of(Query *query);
extern Constants constants_of(Query *query);
/* Never 0, which stands for unknown constants. */
extern uint32 hash_values(const Constants *constants, ParamListInfo params);

#pragma GCC visibility pop

#endif
