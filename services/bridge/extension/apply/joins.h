/* Giving counts to joins that were formed outside the extension's own search. */
#ifndef ROWCAST_JOINS_H
#define ROWCAST_JOINS_H

#include "describe/block.h"

#pragma GCC visibility push(hidden)

/* correct_join, for set_join_pathlist_hook. It gives way to another module that has set the join's rows. */
extern bool correct_hooked_join(Block *block, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
								const JoinPathExtraData *extra);

#pragma GCC visibility pop

#endif
