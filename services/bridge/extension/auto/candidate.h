/* Planning a statement in another way. */
#ifndef ROWCAST_CANDIDATE_H
#define ROWCAST_CANDIDATE_H

#include "auto/source.h"
#include "auto/verdict.h"
#include "planning/planning.h"
#include "rewrite/rewrite.h"
#include "skeleton/skeleton.h"

#pragma GCC visibility push(hidden)

/* The same bits as services/guard/candidates.ts. Those from 1024 to 8192 are the rewrites. */
#define SWITCH_REPLAN 1			/* with the parameters' values and no JIT, as every candidate is */
#define SWITCH_COUNTS 2
#define SWITCH_FEEDBACK 4
#define SWITCH_CACHED_COSTS 8
#define SWITCH_NO_NESTLOOP 16
#define SWITCH_NO_INDEXSCAN 32
#define SWITCH_NO_HASHJOIN 64
#define SWITCH_NO_SEQSCAN 128
#define SWITCH_SERIAL 256
#define SWITCH_PARALLEL 512
#define SWITCH_JOIN_LIMITS 16384
#define SWITCH_MORE_MEMORY 32768
#define SWITCH_LAST_GOOD 65536

/* These change a statement's query blocks, so rows that were seen under other plans do not apply. */
#define SWITCHES_OF_BLOCKS (SWITCH_JOIN_LIMITS | REWRITE_SPLIT_OR)

#define REWRITES_OF_PLANS (REWRITE_CACHED_SUBQUERY | REWRITE_HASHED_NOT_IN)

typedef struct Candidate
{
	uint32		switches;
	const uint8 *skeleton;		/* the plan to make again, as a verdict holds it; or NULL */
	const PlannedStmt *original;	/* for REWRITES_OF_PLANS alone: the plan to rewrite; or NULL */
	bool		is_recounted;	/* the skeleton's rows give way to counts */
	bool		describes;		/* as in PlanOrder */
	const SeenRows *seen;
	int			seen_count;
	double		limit_ms;		/* for the planning, or 0 */

	/* Set by plan_candidate. */
	PlannedStmt *plan;			/* NULL if planning failed */
	PlanShape	shape;
	Survey		survey;
	double		plan_ms;
} Candidate;

/* Plans in a sandbox, and waits for no lock. With `is_whole`, the plan keeps an INSERT's deferred columns. */
extern void plan_candidate(Candidate *candidate, const Source *source, ParamListInfo params, bool is_whole);
/* Makes a verdict's plan: from its skeleton or, if that leads only to PostgreSQL's plan, from its switches. */
extern void plan_verdict(Candidate *candidate, const Verdict *verdict, const Source *source, ParamListInfo params,
						 bool is_whole);
/* A copy that shares the plan's nodes, and is not compiled. */
extern PlannedStmt *without_jit(const PlannedStmt *plan);
/* The switches from 1024 up that could change this statement's plan. */
extern uint32 offered_switches(const Source *source);
/* The name of a choice, as rowcast_statements shows it. */
extern const char *choice_of(uint32 switches, int features);
/* Sets what a plan needs while it runs too, until the GUC nest level is left. */
extern void apply_run_settings(uint32 switches);
/* Puts a plan's skeleton in `bytes`, or zeros if it has none. */
extern void save_skeleton(const PlannedStmt *plan, const Survey *survey, uint8 *bytes);
extern bool has_skeleton(const uint8 *bytes);
/* Returns `plan`. If it was made for a function that ran while a candidate was planned, it will not stay cached. */
extern PlannedStmt *note_nested_plan(PlannedStmt *plan);

#pragma GCC visibility pop

#endif
