/* One statement's planning: what was ordered, and the state that its hooks share. Nothing outlives that planning. */
#ifndef ROWCAST_PLANNING_H
#define ROWCAST_PLANNING_H

#include "planning/survey.h"
#include "support/settings.h"

#include "optimizer/planner.h"

#pragma GCC visibility push(hidden)

/* The rows that an execution saw for a set of one block's relations. */
typedef struct SeenRows
{
	int			block;			/* as in Origin */
	uint64		relids;			/* bit i stands for relid i */
	double		rows;
	bool		is_floor;		/* the node had not finished, so the true number is at least this */
} SeenRows;

/* How a statement is to be planned. */
typedef struct PlanOrder
{
	RowcastMode mode;			/* MODE_OFF, MODE_SHADOW or MODE_ON */
	bool		without_probes;
	const SeenRows *seen;		/* applied last; also with MODE_OFF, or when the daemon does not answer */
	int			seen_count;
	const struct Skeleton *skeleton;
	Survey	   *survey;			/* filled if not NULL */
	bool		describes;		/* fills the survey's descriptions */
	bool		is_observed;	/* the survey is only for auto/observe.c, and changes nothing in the planning */
	void		(*poll) (void); /* called now and then during the join search, which it may end with an error; or NULL */
	ExplainState *explain;		/* from PostgreSQL 19's planner hook, for the modules beneath ours; or NULL */
} PlanOrder;

#define KEPT_DIFFERENCES 3

typedef struct Difference
{
	const char *tables;
	double		native_rows;
	double		model_rows;
	double		ratio;
} Difference;

/* What Rowcast did for one statement. */
typedef struct Report
{
	RowcastMode mode;
	Outcome		outcome;
	char		detail[96];		/* the outcome's cause, or empty */
	int			requests;
	int			counts;			/* applied, or in shadow mode compared */
	int			counts_from[SOURCE_SETS];	/* those of `counts` that have each set of sources */
	double		elapsed_ms;
	Difference	differences[KEPT_DIFFERENCES];	/* the largest first */
} Report;

typedef struct Planning
{
	const PlanOrder *order;
	MemoryContext context;		/* in which the plan is made */
	bool		asks;			/* whether this pass of the planner asks the daemon */
	bool		is_nested;		/* in another statement's planning */
	bool		reads_many_rows;	/* some block is not a point query */
	bool		has_outsized_values;	/* see apply/generic_plans.h */
	double	   *allowance_ms;	/* what is left of rowcast.timeout; nested plannings share it */
	int			joined_pairs;
	Report		report;
	struct Probing *probing;	/* NULL if it may not probe */
	struct Replay *replay;		/* NULL without a skeleton */
	List	   *roots;			/* with a survey, seen rows or a skeleton: the blocks so far, in the order of their numbers */
	List	   *relations;		/* with a survey: see survey.c */

	/* A block's subqueries are planned before its first path, so only one block is open at a time. */
	PlannerInfo *root;
	QueryBlock *block;			/* NULL if `root` has no counts */
} Planning;

/*
 * The innermost planning, or NULL. The planner passes nothing of ours to its hooks and cost functions, so they start
 * from this. All other code takes the planning as an argument.
 */
extern Planning *current_planning(void);
/* Calls `planner` with `planning` as the current one. */
extern PlannedStmt *run_planner(Planning *planning, planner_hook_type planner, Query *query, const char *text,
								int options, ParamListInfo params);
/* The block of `root` if it has counts, to apply or, in shadow mode, to compare. `planning` may be NULL. */
extern QueryBlock *answered_block(const Planning *planning, const PlannerInfo *root);
/* The same, but only if the counts are to be applied. */
extern QueryBlock *corrected_block(const Planning *planning, const PlannerInfo *root);
/* The number of a block that has been opened, from 1; or 0. */
extern int	block_number(const Planning *planning, const PlannerInfo *root);
/* Counts the set's count as used, for the statement's report. */
extern void note_applied(QueryBlock *block, TableSet set);

/* survey.c */
extern void survey_relation(Planning *planning, PlannerInfo *root, const RelOptInfo *rel);
extern void finish_survey(const Planning *planning, const PlannedStmt *plan);

#pragma GCC visibility pop

#endif
