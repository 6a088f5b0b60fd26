/* Planning a statement, with or without counts. */
#ifndef ROWCAST_PLAN_STATEMENT_H
#define ROWCAST_PLAN_STATEMENT_H

#include "planning/planning.h"

#pragma GCC visibility push(hidden)

/* Plans through the modules whose hooks are beneath ours. The planner scribbles on `query`. */
extern PlannedStmt *plan_statement(const PlanOrder *order, Query *query, const char *text, int options,
								   ParamListInfo params);

/* Installs `hook` as the planner hook, and keeps the one before it for plan_statement. */
extern void take_planner_hook(planner_hook_type hook);
/* If not, a module that was loaded later may already have changed the statement that our hook sees. */
extern bool is_outermost_planner(void);

/* given_rows.c */
extern char *debug_rows;

extern void define_rows_setting(void);
extern PlannedStmt *plan_with_given_rows(RowcastMode mode, Query *query, const char *text, int options, ParamListInfo params);

#pragma GCC visibility pop

#endif
