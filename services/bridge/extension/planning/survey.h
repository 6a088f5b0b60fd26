/* Facts about a planning that the finished plan does not hold. */
#ifndef ROWCAST_SURVEY_H
#define ROWCAST_SURVEY_H

#include "planning/block.h"
#include "support/outcome.h"

#pragma GCC visibility push(hidden)

/* Where an entry of a plan's range table came from: its query block, by order of planning, and its relid there. */
typedef struct Origin
{
	int			block;			/* 0 if unknown */
	int			relid;			/* for a partition, its table's */
	int			outer_block;	/* if its block is a subquery in FROM: the block that reads it, or else 0 */
	int			outer_relid;	/* and the subquery's relid there */
} Origin;

/* A block as the daemon would be asked about it. */
typedef struct Description
{
	int			number;
	const QueryBlock *block;
	const char *request;
} Description;

/* What was learned while a statement was planned. It points into the memory context in which that was done. */
typedef struct Survey
{
	Origin	   *origins;		/* by index in the range table, from 1 */
	uint32		indexes;		/* a hash of its tables' indexes */
	bool		has_choices;	/* some block reads a user's table other than by a unique key */
	bool		may_use_workers;
	bool		has_split_search;	/* a collapse limit, or a full join, kept some tables from being ordered together */
	bool		is_approximate;	/* an index such as pgvector's may give other rows than a sort would */
	bool		is_advised;		/* a module such as pg_plan_advice has banned some methods */
	Outcome		outcome;		/* the worst of its blocks' */
	List	   *blocks;			/* by number: each QueryBlock that had counts, or NULL */
	List	   *descriptions;	/* of Description, if the planning was ordered to describe its blocks */
} Survey;

/* A partition stands for its table, but an arm of a flattened UNION ALL for itself. */
extern Index table_relid(const PlannerInfo *root, Index relid);
/* That planning's count for a set of one block's relations, from any source; or -1. Bit i stands for relid i. */
extern double counted_rows(const Survey *survey, int block, uint64 relids);
/* The block's tables for such a mask, or 0 unless the block has them all. */
extern TableSet tables_of_mask(const QueryBlock *block, uint64 relids);

#pragma GCC visibility pop

#endif
