/* Planning a statement so that it can be watched, and planned again in another way. */
#ifndef ROWCAST_SOURCE_H
#define ROWCAST_SOURCE_H

#include "watch/fingerprint.h"

#include "lib/ilist.h"
#include "nodes/plannodes.h"
#include "optimizer/planner.h"

#pragma GCC visibility push(hidden)

/* origins.c */

/* Where an entry of a plan's range table came from: its query block, by order of planning, and its relid there. */
typedef struct Origin
{
	int			block;			/* 0 if unknown */
	int			relid;			/* for a partition, its table's */
} Origin;

/* What was learned while a statement was planned. */
typedef struct Survey
{
	Origin	   *origins;		/* by index in the range table, from 1 */
	uint32		indexes;		/* a hash of its tables' indexes */
	bool		has_choices;	/* some block reads a user's table other than by a unique key */
	bool		may_use_workers;
	bool		is_approximate;	/* an index such as pgvector's may give other rows than a sort would */
} Survey;

extern void install_survey_hook(void);
extern PlannedStmt *plan_and_survey(planner_hook_type planner, Query *query, const char *text, int options,
									ParamListInfo params, Survey *survey);
/* The number of the block that is being planned, or 0. */
extern int	block_number(const PlannerInfo *root);

/* statements.c: what this backend knows of each query id */

typedef enum Attention
{
	ATTENTION_NEW,				/* the daemon has not been asked about it */
	ATTENTION_NONE,				/* no other plan could be much faster */
	ATTENTION_TIMED,			/* too quick so far: a slow run will be reported */
	ATTENTION_WATCHED
} Attention;

typedef struct Statement
{
	uint32		handle;			/* a hash of the query id, which its plans carry */
	int64		query_id;
	Attention	attention;
	int			plannings;		/* since its attention was last reviewed */
} Statement;

/* Both results last only until the next statement is planned. */
extern Statement *enter_statement(int64 query_id);
extern Statement *find_statement(uint32 handle);

/* source.c */

/* The parsed statement from which a plan was made. It lives as long as that plan. */
typedef struct Source
{
	dlist_node	link;
	MemoryContext context;
	MemoryContextCallback on_delete;
	uint32		serial;
	const PlannedStmt *owner;	/* NULL until the plan's first execution */
	Query	   *query;
	int			options;
	bool		has_bound_params;
	Constants	constants;
	Survey		survey;
	double		plan_ms;		/* of PostgreSQL's planning; 0 once a run has reported it */
} Source;

extern Source *new_source(const Query *query, int options, bool has_bound_params);
/* Marks a plan in a way that the plan cache's copy keeps. `source` may be NULL. */
extern void tag_plan(PlannedStmt *plan, uint32 handle, Source *source);
extern bool read_handle(const PlannedStmt *plan, uint32 *handle);
extern Source *source_of(const PlannedStmt *plan);
/* The second drops this backend's cached plans that the first, or tag_plan, was called on. */
extern void depend_on_handle(PlannedStmt *plan, uint32 handle);
extern void invalidate_plans(uint32 handle);

/* planner.c */
extern void install_planner_watch(void);
extern bool is_outermost_planner(void);
extern planner_hook_type planner_below;

#pragma GCC visibility pop

#endif
