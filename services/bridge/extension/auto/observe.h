/* Tells the daemon the rows that a sample of executions saw, for its live accuracy and for the kinds that learn. */
#ifndef ROWCAST_OBSERVE_H
#define ROWCAST_OBSERVE_H

#include "auto/source.h"
#include "planning/planning.h"

#include "executor/executor.h"

#pragma GCC visibility push(hidden)

/* observe.c */

/* rowcast.observe_share */
extern double observe_share;

extern void define_observe_setting(void);
/* Plans in modes off, shadow and on. If the execution is to be observed, it keeps the statement for that. */
extern PlannedStmt *plan_observably(Query *query, const char *text, int options, ParamListInfo params, ExplainState *explain);
/* Both must call `next`. */
extern void observe_start(ExecutorStart_hook_type next, QueryDesc *query, int flags);
extern void observe_run(ExecutorRun_hook_type next, EXECUTOR_RUN_PARAMETERS);

/* observation.c */

/* What one call of a statement has shown. */
typedef struct Observation
{
	const Source *source;
	ParamListInfo params;
	bool		is_whole;		/* as plan_candidate takes it */
	int			last_block;		/* of the plan that ran */
	const List *seen;			/* of SeenRows */
	double		ms;
} Observation;

extern int	last_block_of(const PlannedStmt *plan, const Survey *survey);
/* Sends POST /v1/observations. It plans the statement again, and raises no error but a cancel. */
extern void send_observation(const Observation *observation);

#pragma GCC visibility pop

#endif
