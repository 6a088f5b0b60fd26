/* What happens to a query block while it is planned. hooks/paths.c calls these. */
#ifndef ROWCAST_BLOCKS_H
#define ROWCAST_BLOCKS_H

#include "planning/planning.h"

#pragma GCC visibility push(hidden)

/* For each relation that has its paths. At a block's first, gathers and applies the block's counts. */
extern void correct_relation(Planning *planning, PlannerInfo *root, RelOptInfo *rel);
/*
 * For each pair of inputs that has given a join its paths. `is_alone` says that no other module can have set its rows.
 * True if the paths were made again, which has called the join hook a second time.
 */
extern bool correct_joined_pair(QueryBlock *block, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
								JoinType type, JoinPathExtraData *extra, bool is_alone);
/* For each relation, and each result of a join search, once all modules have seen it. */
extern void note_planned(Planning *planning, PlannerInfo *root, RelOptInfo *rel);

/* seen_rows.c: true if the block got any. */
extern bool apply_seen_rows(QueryBlock *block);

#pragma GCC visibility pop

#endif
