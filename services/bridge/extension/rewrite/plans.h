/* What the rewrites of a finished plan share, and those rewrites. Each puts a node of its own on top of a subplan. */
#ifndef ROWCAST_REWRITE_PLANS_H
#define ROWCAST_REWRITE_PLANS_H

#include "common.h"

#include "nodes/extensible.h"

#pragma GCC visibility push(hidden)

/* subplans.c */
extern List *nodes_under(const Plan *node);
extern List *subplans_called_by(const Plan *node);
extern List *subplan_calls_in(const PlannedStmt *statement);
extern Plan *plan_of(const PlannedStmt *statement, const SubPlan *call);
extern CustomScan *cover_subplan(PlannedStmt *statement, const SubPlan *call, const CustomScanMethods *methods);
extern void begin_cover(CustomScanState *node, int flags);
extern void restart_input(CustomScanState *node);
extern bool has_other_changes(const CustomScanState *node, const Bitmapset *keys);
extern Size hash_memory_bytes(void);

/* subplan_cost.c. `runs` holds, by plan_id, how many calls' work a subplan does at most. 0 is no bound. */
extern void lower_costs(PlannedStmt *statement, const double *runs);

/* cached_subquery.c, hashed_not_in.c */
extern const CustomScanMethods cached_subquery_methods;
extern const CustomScanMethods hashed_not_in_methods;
extern bool cache_subqueries(PlannedStmt *statement, double *runs);
extern bool hash_not_in(PlannedStmt *statement, double *runs);

/* What hashed_not_in.c puts in custom_exprs for hashed_rows.c. The last three have an item for each column. */
enum
{
	HASHED_TEST,				/* true for a row that equals the key */
	HASHED_OPERATORS,
	HASHED_KEYS,				/* Params, which the SubPlan sets from its left side */
	HASHED_VALUES				/* computed from a row */
};

#pragma GCC visibility pop

#endif
