/*
 * Rewrites reach plans that PostgreSQL's planner cannot. Each gives the same rows by construction, and is one switch
 * of a candidate. See docs/operating/rewrites.md.
 */
#ifndef ROWCAST_REWRITE_H
#define ROWCAST_REWRITE_H

#include "common.h"

#include "nodes/plannodes.h"

#pragma GCC visibility push(hidden)

/* Stored in verdicts, so the values never change. */
#define REWRITE_CACHED_SUBQUERY 1024
#define REWRITE_SPLIT_OR 2048
#define REWRITE_IMPLIED_BOUND 4096
#define REWRITE_HASHED_NOT_IN 8192
#define ALL_REWRITES (REWRITE_CACHED_SUBQUERY | REWRITE_SPLIT_OR | REWRITE_IMPLIED_BOUND | REWRITE_HASHED_NOT_IN)

extern bool rewrites_are_on;

/* The rewrites that may apply. Changes nothing. A write gets only those that keep its target list and row marks. */
extern uint32 rewrites_for(const Query *query);

/* Call both, before and after planning, with some of the rewrites that rewrites_for gave. */
extern Query *rewrite_query(Query *copy, uint32 rewrites);
extern uint32 rewrite_plan(PlannedStmt *plan, uint32 rewrites);	/* returns those that changed the plan */

extern void set_up_rewrites(void);
/* The planner hook of rowcast.debug_rewrites, which must lie beneath Rowcast's own. */
extern void install_forced_rewrites(void);

#pragma GCC visibility pop

#endif
