/* Planning a statement in another way. */
#ifndef ROWCAST_CANDIDATE_H
#define ROWCAST_CANDIDATE_H

#include "auto/directive.h"
#include "auto/source.h"
#include "planning/plan_shape.h"

#include "executor/execdesc.h"

#pragma GCC visibility push(hidden)

/* The same bits as services/guard/candidates.ts. Bit 1 alone plans again with the parameters' values and no JIT. */
#define SWITCH_COUNTS 2
#define SWITCH_FEEDBACK 4
#define SWITCH_CACHED_COSTS 8
#define SWITCH_NO_NESTLOOP 16
#define SWITCH_NO_INDEXSCAN 32
#define SWITCH_NO_HASHJOIN 64
#define SWITCH_NO_SEQSCAN 128
#define SWITCH_SERIAL 256
#define SWITCH_PARALLEL 512

typedef struct Candidate
{
	uint32		switches;
	PlannedStmt *plan;			/* NULL if planning failed */
	PlanShape	shape;
	Survey		survey;
	bool		lacks_counts;	/* the daemon did not answer */
} Candidate;

/* Fills in the rest of `candidate` from its switches. */
extern void plan_candidate(Candidate *candidate, const Source *source, const QueryDesc *query, const Directive *directive);
/* Returns `plan`. If it was made for a function that ran while a candidate was planned, it will not stay cached. */
extern PlannedStmt *note_nested_plan(PlannedStmt *plan);

/* observed.c */

/* Appends a JSON array of ObservedRows (services/guard/protocol.ts) for a plan that ran with its rows counted. */
extern void write_observed_rows(StringInfo out, const QueryDesc *query, const Origin *origins, bool ran_to_end);

#pragma GCC visibility pop

#endif
