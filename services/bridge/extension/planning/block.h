/* A query block: those of its relations that can have counts, and their counts. */
#ifndef ROWCAST_BLOCK_H
#define ROWCAST_BLOCK_H

#include "common.h"
#include "daemon/reply.h"

#pragma GCC visibility push(hidden)

/* The same limits as services/query/query.ts. */
#define MAX_TABLES 30
#define MAX_PREDICATE_DEPTH 32

#define table_bit(table) ((TableSet) 1 << (table))
#define is_subset(part, whole) (((part) & ~(whole)) == 0)

typedef struct Table
{
	RelOptInfo *rel;
	RangeTblEntry *rte;
	const char *alias;			/* unique in the block */
	double		tuples;
	double		capacity;		/* the most rows that its pages can hold */
	Bitmapset  *columns;		/* those that the request names */
} Table;

typedef struct QueryBlock
{
	struct Planning *planning;
	PlannerInfo *root;
	int			table_count;
	int			sent_count;		/* the daemon is told about this many, which come first */
	Table		tables[MAX_TABLES];
	TableSet   *sets;			/* by relid: a table's bit, an outer join's tables, or 0 for one left out */
	int			relid_count;	/* the length of `sets`. Another module may add relids later */
	List	   *overruled;		/* the sets, as ints, of the joins whose rows another module has set */
	List	   *keys;			/* the planner's own clauses for the equalities that were sent */
	bool		must_ask;		/* even if the daemon could add nothing, to learn whether it answers */
	bool		with_state;		/* whether the request says how the tables have changed */
	Reply		reply;
} QueryBlock;

/* Read `sets` only through this. */
static inline TableSet
set_of_relid(const QueryBlock *block, Index relid)
{
	return relid < (Index) block->relid_count ? block->sets[relid] : 0;
}

/* NULL if no table may be sent. Sets `protected` if one was kept back for privacy. */
extern QueryBlock *make_block(struct Planning *planning, PlannerInfo *root, bool *protected);
/*
 * Adds the relations that no model knows: temporary tables, subqueries, CTEs, functions and VALUES. Call it once the
 * daemon has been asked. `block` may be NULL, and the result is NULL if there is still no relation.
 */
extern QueryBlock *add_unsent_relations(struct Planning *planning, PlannerInfo *root, QueryBlock *block);
extern bool is_unsent_relation(PlannerInfo *root, RelOptInfo *rel);
/* 0 unless the block has them all. */
extern TableSet set_of(const QueryBlock *block, Relids relids);
/* The table that `rel` is, or is a partition or child of; or NULL. */
extern Table *table_of(QueryBlock *block, const RelOptInfo *rel);
/* The reply's count, held to what the tables can yield. It is -1 if there is none, or if another module overrules it. */
extern double rows_of(const QueryBlock *block, TableSet set);
extern AppendRelInfo *link_to_parent(const PlannerInfo *root, Index relid);

/* counts.c */
extern void set_count(QueryBlock *block, TableSet set, double rows, CountSource source);
extern void scale_counts(QueryBlock *block, TableSet set, double factor, CountSource source);
extern void drop_counts(QueryBlock *block, TableSet set);
/* For a subquery, CTE or function, before its own rows are set. */
extern void resize_derived_paths(RelOptInfo *rel, double rows);
/* The relation's count, or else PostgreSQL's estimate. */
extern double present_rows(const QueryBlock *block, const RelOptInfo *rel);
/* Makes that estimate its count, if it has none. Only the scans of a relation with a count are costed anew. */
extern void ensure_count(QueryBlock *block, const RelOptInfo *rel);

/* table_size.c */
/* The relations that hold a table's rows: the table itself, its leaf partitions, or its inheritance tree. */
typedef struct Leaves
{
	List	   *scanned;		/* RelOptInfos */
	List	   *pruned;			/* OIDs */
} Leaves;

extern void measure_table(PlannerInfo *root, const RelOptInfo *rel, Table *table);
/* As measure_table, and also lists the leaves. */
extern void measure_leaves(PlannerInfo *root, const RelOptInfo *rel, Table *table, Leaves *leaves);

/* neighbours.c */
extern bool is_expanded_elsewhere(const RangeTblEntry *rte);
/* Whether the plan that is chosen for this block can decide which rows the statement returns. */
extern bool may_scan_approximately(const PlannerInfo *root);

/* privacy.c */
extern bool is_behind_barrier(const PlannerInfo *root);
extern bool may_reveal(PlannerInfo *root, const RelOptInfo *rel);

/* point_query.c */
extern bool is_point_query(PlannerInfo *root);
/* Whether a unique key of `rel` equals values that depend on none of the `open` tables. */
extern bool has_fixed_key(PlannerInfo *root, RelOptInfo *rel, Relids open);

/* How many processes share a partial path's rows. The planner's own get_parallel_divisor is not exported. */
static inline double
parallel_divisor(int workers)
{
	return workers + (parallel_leader_participation || workers == 0 ? Max(1 - 0.3 * workers, 0) : 0);
}

/* How the planner describes a plain join to its estimators. */
static inline SpecialJoinInfo
inner_join_info(Relids left, Relids right)
{
	return (SpecialJoinInfo) {
		.type = T_SpecialJoinInfo, .jointype = JOIN_INNER,
		.min_lefthand = left, .syn_lefthand = left, .min_righthand = right, .syn_righthand = right,
	};
}

#pragma GCC visibility pop

#endif
