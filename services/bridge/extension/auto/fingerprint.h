/* Hashes that tell statements apart. */
#ifndef ROWCAST_FINGERPRINT_H
#define ROWCAST_FINGERPRINT_H

#include "common.h"

#pragma GCC visibility push(hidden)

/* PostgreSQL's query id, or a hash of our own where there is none. */
extern int64 query_id_of(Query *query);
/* Equal for statements that differ only in constants, the lengths of lists, and which table of a name they mean. */
extern int64 statement_shape_of(Query *query);

#pragma GCC visibility pop

#endif
