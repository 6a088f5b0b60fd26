/* Hashes that tell statements, and their constants, apart. */
#ifndef ROWCAST_FINGERPRINT_H
#define ROWCAST_FINGERPRINT_H

#include "common.h"

#include "nodes/params.h"

#pragma GCC visibility push(hidden)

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
