/* Probes: small, bounded looks at the live data, for what neither the model nor the statistics know. */
#ifndef ROWCAST_PROBES_H
#define ROWCAST_PROBES_H

#include "planning/planning.h"

#include "executor/execdesc.h"
#include "utils/selfuncs.h"

#pragma GCC visibility push(hidden)

/* The probes of one statement's planning. */
typedef struct Probing
{
	bool		is_allowed;		/* see note_reply */
	int			counts;			/* applied by other means than a block's reply */
	double		spent_ms;
	List	   *accounts;		/* the time spent on each table */
	List	   *index_counts;
	List	   *pair_shares;
	List	   *late_paths;

	PlannerInfo *root;			/* the block that is being planned, if it may be probed */
	QueryBlock *block;			/* its tables, or NULL */
	TableSet	temporary_tables;	/* those of the block that have been counted */
	bool		is_describing;	/* a column of one of them */
	struct GroupOverride *groups;
} Probing;

/* The rows that pass the conditions of one index. */
typedef struct IndexCount
{
	const IndexOptInfo *index;
	int			clauses;
	double		rows;
	bool		is_read;		/* `rows` is what a scan reads, with whatever the index cannot rule out */
} IndexCount;

/* probes.c */
extern void install_probes(void);
extern bool probes_are_on(void);
/* The statement's probes, if the block that is being planned under `root` may have any. `planning` may be NULL. */
extern Probing *probing_of(const Planning *planning, const PlannerInfo *root);
/* Whether the block could use a probe. If so, it must find out whether the daemon answers. */
extern bool wants_probes(const Probing *probing, const QueryBlock *block);
/* Whether the block has a relation that no model knows, and whose rows could change a plan. */
extern bool has_unsent_input(PlannerInfo *root);
extern void note_reply(Probing *probing, const Reply *reply);
/*
 * Probes a block whose tables have just been sized. Returns the tables of `block` whose counts or joins it changed,
 * and sets `counted` to those whose own counts it gave.
 */
extern TableSet probe_block(Probing *probing, PlannerInfo *root, QueryBlock *block, TableSet *counted);

/*
 * scalars.c: writes the values of scalar subqueries into the tables' filters, for counting. The result must go to
 * restore_filters before any path is made, since the values may be others when the plan runs.
 */
extern List *resolve_scalars(Probing *probing, PlannerInfo *root);
extern void restore_filters(List *saved);

/* order.c: corrects the cost of the first rows of a table's ordered scans, and then of the block's topmost join. */
extern void probe_ordered_paths(Probing *probing, RelOptInfo *rel);
extern void correct_ordered_joins(const Probing *probing, RelOptInfo *join);

/* group_override.c */
/* Call when the block's scans and joins are planned, and give their topmost relation. */
extern void begin_group_override(Probing *probing, RelOptInfo *input);
extern void end_group_override(Probing *probing);

/* having.c: call when the grouping has its paths. */
extern void correct_having(Probing *probing, RelOptInfo *grouped);

/* temporary.c: call before the executor ends. */
extern void note_written_rows(const QueryDesc *query);

/* statistics.c: each returns whether it has described the column to the planner. */
extern bool describe_column(Probing *probing, const RangeTblEntry *rte, AttrNumber number, VariableStatData *column);
extern bool describe_index_column(const Probing *probing, VariableStatData *column);

/* filters.c: NULL if no probe has counted them. */
extern const IndexCount *find_index_count(const Probing *probing, const IndexOptInfo *index);
/* range_joins.c: the share of the pairs of two tables' rows that their join conditions pass, or -1. */
extern double find_pair_share(const Probing *probing, Relids a, Relids b);

#pragma GCC visibility pop

#endif
