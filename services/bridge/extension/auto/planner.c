/* In mode auto the planner makes PostgreSQL's own plan, marked so that the executor's hooks know it. */
#include "auto/auto.h"
#include "auto/candidate.h"
#include "report/report.h"

#include "access/xact.h"

/* An index may have been dropped since, or another backend may have met slow constants. */
#define REVIEW_AFTER_PLANNINGS 1000

static const PlanOrder as_postgres = {.mode = MODE_OFF};

/* A cursor must keep its plan: scrolling and WHERE CURRENT OF depend on it. */
static bool
may_watch(const Query *query, int options)
{
	return settings.mode == MODE_AUTO && !IsInParallelMode() && query->utilityStmt == NULL &&
		(options & (CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL)) == 0 && is_outermost_planner();
}

static PlannedStmt *
plan_with_source(Query *query, const char *text, int options, ParamListInfo params, Statement statement)
{
	Source	   *source = new_source(query, options, params != NULL);
	double		start_ms = now_ms();
	PlannedStmt *plan = plan_statement(&(PlanOrder) {.survey = &source->survey}, query, text, options, params);
	Size		size = (list_length(plan->rtable) + 1) * sizeof(Origin);

	source->plan_ms = now_ms() - start_ms;
	source->survey.blocks = NIL;
	source->survey.origins = memcpy(MemoryContextAlloc(source->context, size), source->survey.origins, size);

	bool		has_choices = !source->survey.is_approximate &&
		(source->survey.has_choices || statement.attention == ATTENTION_WATCHED || watch_min_ms == 0);

	if (!has_choices)
		enter_statement(statement.query_id)->attention = ATTENTION_NONE;
	/* Whoever wrote a hint for pg_hint_plan has chosen the plan. */
	if (has_choices && !source->survey.is_advised && !(text && strstr(text, "/*+")))
		tag_plan(plan, statement.handle, source);
	else
		MemoryContextDelete(source->context);
	return plan;
}

PlannedStmt *
auto_plan(Query *query, const char *text, int options, ParamListInfo params)
{
	Statement  *statement = may_watch(query, options) ? enter_statement(query_id_of(query)) : NULL;

	if (statement == NULL || is_skipped_query_id(statement->query_id))
		return note_nested_plan(plan_statement(&as_postgres, query, text, options, params));
	if (statement->attention != ATTENTION_WATCHED && ++statement->plannings > REVIEW_AFTER_PLANNINGS)
	{
		statement->attention = ATTENTION_NEW;
		statement->plannings = 0;
	}

	/* A copy, since a function that is run during planning may plan statements too. */
	Statement	known = *statement;

	if (known.attention == ATTENTION_NEW || known.attention == ATTENTION_WATCHED)
		return note_nested_plan(plan_with_source(query, text, options, params, known));

	PlannedStmt *plan = plan_statement(&as_postgres, query, text, options, params);

	if (known.attention == ATTENTION_TIMED)
		tag_plan(plan, known.handle, NULL);
	return note_nested_plan(plan);
}
