/* The hook of EXPLAIN. */
#include "hooks/hooks.h"
#include "report/report.h"

#include "executor/instrument.h"
#include "tcop/tcopprot.h"

static ExplainOneQuery_hook_type next_explain;

#if !HAS_STANDARD_EXPLAIN
/* Before 17, a module that sets the hook must plan and explain the query itself. */
static void
standard_ExplainOneQuery(Query *query, int options, IntoClause *into, ExplainState *output, const char *text,
						 ParamListInfo params, QueryEnvironment *environment)
{
	BufferUsage before = pgBufferUsage;
	BufferUsage used = {0};
	instr_time	start;
	instr_time	duration;

	INSTR_TIME_SET_CURRENT(start);
	PlannedStmt *plan = pg_plan_query(query, text, options, params);

	INSTR_TIME_SET_CURRENT(duration);
	INSTR_TIME_SUBTRACT(duration, start);
	BufferUsageAccumDiff(&used, &pgBufferUsage, &before);
	ExplainOnePlan(plan, into, output, text, params, environment, &duration, output->buffers ? &used : NULL);
}
#endif

static void
on_explain(Query *query, int options, IntoClause *into, ExplainState *output, const char *text,
		   ParamListInfo params, QueryEnvironment *environment)
{
	explain_with_report(next_explain, query, options, into, output, text, params, environment);
}

void
install_explain_hook(void)
{
	next_explain = ExplainOneQuery_hook ? ExplainOneQuery_hook : standard_ExplainOneQuery;
	ExplainOneQuery_hook = on_explain;
}
