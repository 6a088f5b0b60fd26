/* Giving counts to joins that were formed outside the extension's own search. */
#ifndef ROWCAST_JOINS_H
#define ROWCAST_JOINS_H

#include "planning/block.h"

#pragma GCC visibility push(hidden)

/*
 * Gives a join and its first paths their rows from set_join_pathlist_hook, unless another module has set them.
 * `is_alone` says that none could have. Returns true if the paths could not be adjusted, and must be made again.
 */
extern bool correct_hooked_join(QueryBlock *block, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
								const JoinPathExtraData *extra, bool is_alone);

#pragma GCC visibility pop

#endif
