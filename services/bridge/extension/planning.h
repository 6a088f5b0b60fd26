/* The planner hooks, and the state of one statement's planning. */
#ifndef ROWCAST_PLANNING_H
#define ROWCAST_PLANNING_H

#include "describe/block.h"
#include "probe/probes.h"

#pragma GCC visibility push(hidden)

extern void install_planner_hooks(void);
/* The block that is being planned under `root`, if it has counts to apply. */
extern QueryBlock *corrected_block(const PlannerInfo *root);
/* The statement's probes, if the block that is being planned under `root` may have any. */
extern Probing *probing_of(const PlannerInfo *root);
/* Counts the set's count as used, for the statement's report. */
extern void note_applied(QueryBlock *block, TableSet set);

#pragma GCC visibility pop

#endif
