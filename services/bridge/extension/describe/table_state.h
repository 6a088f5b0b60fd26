/* The evidence of change that a request carries for each table. services/query/changes.ts has the fields. */
#ifndef ROWCAST_TABLE_STATE_H
#define ROWCAST_TABLE_STATE_H

#include "planning/block.h"

#pragma GCC visibility push(hidden)

/* Whether a request lists the filter. One that is tested once for the whole scan is assumed to pass, unless it is false. */
static inline bool
is_sent_filter(const RestrictInfo *filter)
{
	return !filter->pseudoconstant || IsA(filter->clause, Const);
}

/* Writes the keys storage and pruned. */
extern void write_storage(StringInfo out, PlannerInfo *root, const Leaves *leaves);
/* Writes the key skew, if the column has statistics. */
extern void write_skew(StringInfo out, const Table *table, AttrNumber column);
/* The rows ever inserted, updated or deleted in one relation, this session's included; -1 if they are not counted. */
extern double writes_to(Oid relation);

#pragma GCC visibility pop

#endif
