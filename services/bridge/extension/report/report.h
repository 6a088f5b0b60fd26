/* What Rowcast did for one statement, and the ways in which it is shown. */
#ifndef ROWCAST_REPORT_H
#define ROWCAST_REPORT_H

#include "planning/planning.h"

#pragma GCC visibility push(hidden)

/* shadow.c */
extern void compare_rows(QueryBlock *block, const RelOptInfo *rel, Report *report);
extern char *describe_difference(const Difference *difference);
extern void log_differences(const Report *report, int64 query_id);

/* explain.c */
extern void explain_with_report(ExplainOneQuery_hook_type explain, Query *query, int options, IntoClause *into,
								ExplainState *output, const char *text, ParamListInfo params, QueryEnvironment *environment);
/* The report is written once the executor of the explained plan has ended. */
extern bool is_explained_plan(const PlannedStmt *plan);
extern void write_explain_report(void);
/* Adds a line to the EXPLAIN whose statement is being planned, if there is one. Both texts are copied. */
extern void add_explain_note(const char *label, const char *text);
/* Whether add_explain_note would keep a note, so that none is composed in vain. */
extern bool wants_explain_notes(void);
/* In mode auto: which plan the EXPLAIN that is starting its executor shows, and why. */
extern void offer_verdict(const PlannedStmt *plan, const char *choice, const char *reason);
/* The same for a plan that was replaced while EXPLAIN ANALYZE ran it. `outline` is of the plan that gave the rows. */
extern void offer_rescue(const PlannedStmt *plan, const char *choice, const char *reason, const char *outline);
extern void offer_report(const PlannedStmt *plan, const Report *report);

/* left.c */
#define LEFT_LABEL "Left to PostgreSQL"
/*
 * Notes the block's changed tables, and the filters and joins that keep PostgreSQL's estimates. `block` may be NULL.
 * The tables in `probed` got their counts elsewhere. Not for a nested planning, whose tables are not the statement's.
 */
extern void explain_block(const QueryBlock *block, bool answered, TableSet probed);

/* stats.c */
extern void count_block(Outcome outcome, int requests, int64 counts, double elapsed_ms);

#pragma GCC visibility pop

#endif
