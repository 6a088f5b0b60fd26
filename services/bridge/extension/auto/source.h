/* Planning a statement so that it can be watched, and planned again in another way. */
#ifndef ROWCAST_SOURCE_H
#define ROWCAST_SOURCE_H

#include "auto/fingerprint.h"
#include "counts/plan_statement.h"

#include "lib/ilist.h"
#include "nodes/plannodes.h"
#include "optimizer/planner.h"

#pragma GCC visibility push(hidden)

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

#pragma GCC visibility pop

#endif
