/*
 * A plan's skeleton: its scans, indexes, join order, join methods and row estimates. It holds no pointer, OID or
 * constant, so it can be stored anywhere, and the plan can be made again for other constants, statistics and schemas.
 */
#ifndef ROWCAST_SKELETON_H
#define ROWCAST_SKELETON_H

#include "planning/survey.h"

#include "nodes/plannodes.h"

#pragma GCC visibility push(hidden)

/* A table takes about two steps. The daemon stores up to 700 bytes. */
#define MAX_SKELETON_STEPS 80

/* The daemon stores skeletons, so these numbers never change. */
typedef enum StepMethod
{
	STEP_SEQ_SCAN = 1,
	STEP_INDEX_SCAN,
	STEP_INDEX_ONLY_SCAN,
	STEP_BITMAP_SCAN,			/* a step for each of its indexes */
	STEP_OTHER_SCAN,			/* a subquery, a function or a whole partitioned table: only its rows are set */
	STEP_NESTED_LOOP,
	STEP_HASH_JOIN,
	STEP_MERGE_JOIN,
	STEP_HASHED_GROUPS,
	STEP_SORTED_GROUPS
} StepMethod;

#define STEP_PARAMETERIZED 1	/* a nested loop passes it values, and its rows are those of one lookup */
#define STEP_DIVIDED 2			/* parallel workers share its rows */
#define STEP_MATERIALIZES 4		/* a join's inner side is a Materialize */
#define STEP_MEMOIZES 8			/* or a Memoize */

typedef struct SkeletonStep
{
	uint8		method;
	uint8		flags;
	uint8		block;
	uint8		subject;		/* a scan's relid, or a join's JoinType */
	uint16		log_rows;		/* 1 + ROW_STEPS_PER_DOUBLING * log2(rows), or 0 for a step on one partition */
	union
	{
		uint16		index;		/* a hash of the index's definition */
		uint8		inputs[2];	/* the earlier steps that are a join's outer and inner sides */
	};
} SkeletonStep;

/* This keeps a row count within 0.04%, up to 2^64. */
#define ROW_STEPS_PER_DOUBLING 1024.0

/* Unused steps are zero, so skeletons can be compared as bytes. */
typedef struct Skeleton
{
	uint16		length;
	SkeletonStep steps[MAX_SKELETON_STEPS];
} Skeleton;

#define skeleton_size(skeleton) (offsetof(Skeleton, steps) + (skeleton)->length * sizeof(SkeletonStep))
#define is_scan_step(step) ((step)->method <= STEP_OTHER_SCAN)
#define is_join_step(step) ((step)->method >= STEP_NESTED_LOOP && (step)->method <= STEP_MERGE_JOIN)

/* record.c */

/* False if the plan has too many steps, or none. The plan's tables must be locked. */
extern bool record_skeleton(const PlannedStmt *plan, const Survey *survey, Skeleton *out);
/* For bytes that come from outside. */
extern bool is_valid_skeleton(const Skeleton *skeleton);
extern uint16 hash_index_definition(Oid index);

/* node_map.c */

/* The relations beneath a node of a finished plan. */
typedef struct NodeRelations
{
	int			block;			/* 0 if unknown */
	uint64		relids;			/* a bit for each relid in the block; 0 if one is unknown or above 63 */
	bool		is_whole;		/* it is a scan, join or Append of just these relations, and not of one partition of several */
	bool		is_parameterized;	/* a nested loop of its block passes it values, so a run gives the rows of one lookup */
	bool		is_divided;		/* parallel workers share its rows */
} NodeRelations;

/* An array by plan_node_id, subplans included. Its length is put in `count`. */
extern NodeRelations *map_plan_nodes(const PlannedStmt *plan, const Survey *survey, int *count);
/* The subquery, in the next block out, whose rows come from `block`. The planner often leaves out the scan of one. */
extern Origin subquery_of_block(const PlannedStmt *plan, const Survey *survey, int block);

#define is_join_node(plan) (IsA(plan, NestLoop) || IsA(plan, HashJoin) || IsA(plan, MergeJoin))
#define is_scan_node(plan) (nodeTag(plan) >= T_SeqScan && nodeTag(plan) <= T_CustomScan)

#pragma GCC visibility pop

#endif
