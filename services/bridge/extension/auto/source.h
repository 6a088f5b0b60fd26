/* The parsed statement from which a plan was made. It lives as long as that plan, so that another can be made. */
#ifndef ROWCAST_SOURCE_H
#define ROWCAST_SOURCE_H

#include "planning/plan_shape.h"
#include "planning/survey.h"

#include "lib/ilist.h"

#pragma GCC visibility push(hidden)

typedef enum Repeatability
{
	REPEATABILITY_UNKNOWN,
	REPEATABLE,
	UNREPEATABLE
} Repeatability;

typedef struct Source
{
	dlist_node	link;
	MemoryContext context;
	MemoryContextCallback on_delete;
	uint32		serial;
	const PlannedStmt *owner;	/* NULL until the plan's first execution */
	uint64		planned_at;		/* see is_stale */

	Query	   *query;
	int			options;
	bool		has_bound_params;
	int64		query_id;
	int64		shape;

	/* Of PostgreSQL's plan. */
	Survey		survey;
	PlanShape	plan_shape;
	uint32		situation;
	double		plan_ms;		/* that planning it again would take */

	Repeatability repeatability;
	List	   *deferred;		/* see repeatable.c */
} Source;

/* source.c */
extern Source *new_source(const Query *query, int options, bool has_bound_params);
/* Copies the survey's origins out of the planner's memory, into the source's. */
extern void keep_origins(Source *source, const PlannedStmt *plan);
/* Marks a plan in a way that the plan cache's copy keeps. */
extern void attach_source(PlannedStmt *plan, Source *source);
/* NULL for a plan that is not watched. */
extern Source *source_of(const PlannedStmt *plan);
/* Whether a table has changed since the plan was begun, so that a new plan might mean something else. */
extern bool is_stale(const Source *source, const PlannedStmt *plan);
/* The second drops this backend's cached plans that the first was called on. A source's serial is such a handle. */
extern void depend_on_handle(PlannedStmt *plan, uint32 handle);
extern void invalidate_plans(uint32 handle);

/* The handle of the plans that must not outlast a candidate's planning. */
#define NESTED_HANDLE 1

/* repeatable.c */

/* The node whose rows another plan could give: the top one, or the one beneath a write or a row lock. May be NULL. */
extern Plan *producer_of(const PlannedStmt *plan);
/* Whether the producer has no effects, so that it may be begun and given up. Fills `deferred`. */
extern bool is_repeatable(Source *source);
/* Whether WHERE CURRENT OF could ask the plan's scans for their current rows. */
extern bool is_updatable(const PlannedStmt *plan);

#pragma GCC visibility pop

#endif
