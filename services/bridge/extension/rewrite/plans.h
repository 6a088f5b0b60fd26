/* What the rewrites of a finished plan share, and those rewrites. Each puts a node of its own on top of a subquery. */
#ifndef ROWCAST_REWRITE_PLANS_H
#define ROWCAST_REWRITE_PLANS_H

#include "planning/plan_shape.h"

#include "nodes/extensible.h"

#pragma GCC visibility push(hidden)

/* A node that a rewrite has put on top of a part of the plan. */
typedef struct Cover
{
	Plan	   *node;
	double		runs;			/* however often it is called, it does about the work of at most this many calls */
} Cover;

/* covers.c */
extern List *nodes_of(const PlannedStmt *statement);
extern List *subplans_called_by(const Plan *node);
extern List *subplan_calls_in(const PlannedStmt *statement);
extern Plan **place_of(const PlannedStmt *statement, const SubPlan *call);
extern CustomScan *add_cover(PlannedStmt *statement, Plan **place, const CustomScanMethods *methods, double runs,
							 List **covers);
extern void begin_cover(CustomScanState *node, int flags);
extern void restart_input(CustomScanState *node);
extern bool has_other_changes(const CustomScanState *node, const Bitmapset *keys);
extern Size hash_memory_bytes(void);

/* cover_cost.c */
extern void lower_costs(PlannedStmt *statement, List *covers);

/* cached_subquery.c and hashed_not_in.c return the Covers that they add. cached_rows.c and hashed_rows.c run them. */
extern List *cache_subqueries(PlannedStmt *statement);
extern List *hash_not_in(PlannedStmt *statement);

/* rewrite_name_of knows these nodes by the "rowcast " that starts their names. */
extern const CustomScanMethods cached_subquery_methods;
extern const CustomScanMethods hashed_not_in_methods;

/* What cached_subquery.c puts in custom_private. */
enum
{
	CACHED_PARAMS,				/* the ids of the outer values */
	CACHED_MAY_REPEAT			/* whether a row may be returned twice in one call */
};

/* What hashed_not_in.c puts in custom_exprs. The last three have an item for each column. */
enum
{
	HASHED_TEST,				/* true for a row that equals the key */
	HASHED_OPERATORS,
	HASHED_KEYS,				/* Params, which the SubPlan sets from its left side */
	HASHED_VALUES				/* computed from a row */
};

#pragma GCC visibility pop

#endif
