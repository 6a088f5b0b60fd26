/* Giving counts to joins that were formed outside the extension's own search. */
#ifndef ROWCAST_JOINS_H
#define ROWCAST_JOINS_H

#include "describe/block.h"

#pragma GCC visibility push(hidden)

/*
 * Gives a join and its first paths their rows from set_join_pathlist_hook, unless another module has set them.
 * Returns true if the paths could not be adjusted, and must be made again.
 */
extern bool correct_hooked_join(Block *block, RelOptInfo *join, RelOptInfo *outer, RelOptInfo *inner,
								const JoinPathExtraData *extra);

#pragma GCC visibility pop

#endif
