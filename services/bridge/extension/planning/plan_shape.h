/* What a finished plan looks like. */
#ifndef ROWCAST_PLAN_SHAPE_H
#define ROWCAST_PLAN_SHAPE_H

#include "common.h"

#include "nodes/plannodes.h"

#pragma GCC visibility push(hidden)

/* The same bits as services/guard/candidates.ts. */
#define FEATURE_GENERIC 1
#define FEATURE_JIT 2
#define FEATURE_NESTLOOP 4
#define FEATURE_INDEXSCAN 8
#define FEATURE_HASHJOIN 16
#define FEATURE_SEQSCAN 32
#define FEATURE_WORKERS 64

typedef struct PlanShape
{
	uint32		hash;			/* equal for plans that differ only in constants, costs and partitions */
	int			features;
	bool		is_foreign;		/* it has a scan by a wrapper or another extension, which may run elsewhere */
} PlanShape;

extern PlanShape shape_of(const PlannedStmt *statement);
/* The inputs of a node, which some nodes keep in lists of their own. */
extern List *inputs_of(const Plan *plan);
extern bool is_table_scan(const Plan *plan);
/* The index that a node reads, or InvalidOid. */
extern Oid	index_of(const Plan *plan);
/* The name of a node that one of our rewrites added, or NULL. */
extern const char *rewrite_name_of(const Plan *plan);
/* outline.c: a line for each node, without constants. */
extern char *outline_of(const PlannedStmt *statement);

#pragma GCC visibility pop

#endif
