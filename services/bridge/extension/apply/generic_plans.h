/* Keeping a prepared statement's generic plan from winning only because it is underestimated. */
#ifndef ROWCAST_GENERIC_PLANS_H
#define ROWCAST_GENERIC_PLANS_H

#include "common.h"

#include "nodes/plannodes.h"

#pragma GCC visibility push(hidden)

/* Whether some value of a parameter would give this table far more rows than the average, in a join or under a LIMIT. */
extern bool has_outsized_value(PlannerInfo *root, const RelOptInfo *rel);
extern void note_custom_plan(const char *text, const PlannedStmt *plan, bool used_counts);
/* Raises the plan's cost if it is a generic plan that should lose to the custom ones. */
extern void judge_generic_plan(const char *text, PlannedStmt *plan, bool has_outsized_values);

#pragma GCC visibility pop

#endif
