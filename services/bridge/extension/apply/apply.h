/* Giving a block's counts to the planner. */
#ifndef ROWCAST_APPLY_H
#define ROWCAST_APPLY_H

#include "planning/block.h"

#pragma GCC visibility push(hidden)

extern void correct_tables(QueryBlock *block, RelOptInfo *already_costed);
extern void correct_parameterized_paths(QueryBlock *block, RelOptInfo *rel);
/* True if the reply had the count, false if it was derived from the table's. */
extern bool correct_parameterized_rows(QueryBlock *block, RelOptInfo *rel, ParamPathInfo *info);
/* The cheapest parameterised paths of `inner`, with the rows and costs that they have under this `outer`. */
extern List *lookups_from(QueryBlock *block, const RelOptInfo *outer, RelOptInfo *inner);
/* Makes the planner cost scans of the table's indexes from its count. */
extern void correct_index_costs(RelOptInfo *rel);
/* Sets the join's rows. True if they changed, which makes its paths stale. */
extern bool correct_join(QueryBlock *block, RelOptInfo *join);
extern void join_pair(QueryBlock *block, RelOptInfo *a, RelOptInfo *b);
extern RelOptInfo *search_with_counts(QueryBlock *block, int last_level, List *inputs);

#pragma GCC visibility pop

#endif
