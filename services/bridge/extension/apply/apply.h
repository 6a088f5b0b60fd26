/* Giving a block's counts to the planner. */
#ifndef ROWCAST_APPLY_H
#define ROWCAST_APPLY_H

#include "describe/block.h"

#pragma GCC visibility push(hidden)

/* counts.c */
extern void set_count(Block *block, TableSet set, double rows);
extern void scale_counts(Block *block, TableSet set, double factor);
extern void drop_counts(Block *block, TableSet set);

extern void correct_tables(Block *block, RelOptInfo *already_costed);
extern void correct_parameterized_paths(Block *block, RelOptInfo *rel);
/* True if the reply had the count, false if it was derived from the table's. */
extern bool correct_parameterized_rows(Block *block, RelOptInfo *rel, ParamPathInfo *info);
/* The cheapest parameterised paths of `inner`, with the rows and costs that they have under this `outer`. */
extern List *probes_from(Block *block, const RelOptInfo *outer, RelOptInfo *inner);
/* Makes the planner cost scans of the table's indexes from its count. */
extern void correct_index_costs(RelOptInfo *rel);
/* Sets the join's rows. True if they changed, which makes its paths stale. */
extern bool correct_join(Block *block, RelOptInfo *join);
extern void join_pair(Block *block, RelOptInfo *a, RelOptInfo *b);
extern void install_join_search(void);

#pragma GCC visibility pop

#endif
