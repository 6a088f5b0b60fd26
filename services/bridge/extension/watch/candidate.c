/* Plans a statement with some of the planner's settings changed, with the model's counts, or with rows seen before. */
#include "apply/apply.h"
#include "watch/candidate.h"
#include "watch/watch.h"

#include "optimizer/cost.h"
#include "port/pg_bitutils.h"
#include "utils/guc.h"

/* What a random page costs, relative to a sequential one, when the data is in memory. */
#define CACHED_PAGE_COST 1.1
/* The handle of the plans that must not outlast a candidate's planning. */
#define NESTED_HANDLE 1

static const struct
{
	uint32		on_switch;
	const char *name;
	const char *value;
}			changes[] = {
	{SWITCH_COUNTS, "rowcast.mode", "on"},
	{SWITCH_NO_NESTLOOP, "enable_nestloop", "off"},
	{SWITCH_NO_INDEXSCAN, "enable_indexscan", "off"},
	{SWITCH_NO_HASHJOIN, "enable_hashjoin", "off"},
	{SWITCH_NO_HASHJOIN, "enable_mergejoin", "off"},
	{SWITCH_NO_SEQSCAN, "enable_seqscan", "off"},
	{SWITCH_SERIAL, "max_parallel_workers_per_gather", "0"},
	/* A tenth or so of the defaults. The limits on the number of workers stand. */
	{SWITCH_PARALLEL, "parallel_setup_cost", "100"},
	{SWITCH_PARALLEL, "parallel_tuple_cost", "0.02"},
	{SWITCH_PARALLEL, "min_parallel_table_scan_size", "1MB"},
};

typedef struct Replanning
{
	Candidate  *candidate;
	const Directive *directive;
	bool		has_nested_plans;
} Replanning;

static Replanning *replanning;

static void
change_setting(const char *name, const char *value)
{
	set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
}

static void
apply_switches(uint32 switches)
{
	/* Compilation cannot be interrupted, and the cost of a disabled node would always call for it. */
	change_setting("jit", "off");
	for (size_t i = 0; i < lengthof(changes); i++)
		if (switches & changes[i].on_switch)
			change_setting(changes[i].name, changes[i].value);
	if ((switches & SWITCH_CACHED_COSTS) && random_page_cost > CACHED_PAGE_COST * seq_page_cost)
		change_setting("random_page_cost", psprintf("%g", CACHED_PAGE_COST * seq_page_cost));
}

PlannedStmt *
note_nested_plan(PlannedStmt *plan)
{
	if (replanning)
	{
		replanning->has_nested_plans = true;
		depend_on_handle(plan, NESTED_HANDLE);
	}
	return plan;
}

void
plan_candidate(Candidate *candidate, const Source *source, const QueryDesc *query, const Directive *directive)
{
	Replanning *outer = replanning;
	Replanning	state = {candidate, directive, false};
	int			level = NewGUCNestLevel();

	apply_switches(candidate->switches);
	/* PostgreSQL's own planning has sent these notices, unless it lacked the parameters' values. */
	if (source->has_bound_params || !source->constants.parameters)
		change_setting("client_min_messages", "error");
	replanning = &state;
	PG_TRY();
	{
		candidate->plan = plan_and_survey(planner_below, (Query *) copyObjectImpl(source->query), query->sourceText,
										  source->options, query->params, &candidate->survey);
	}
	PG_FINALLY();
	{
		replanning = outer;
		if (state.has_nested_plans)
			invalidate_plans(NESTED_HANDLE);
	}
	PG_END_TRY();
	AtEOXact_GUC(true, level);
	candidate->shape = shape_of(candidate->plan);
}

/* The block's tables for a bit mask of relids, or 0 unless the block has them all. */
static TableSet
tables_of_mask(const QueryBlock *block, uint64 mask)
{
	Relids		relids = NULL;

	for (; mask != 0; mask &= mask - 1)
		relids = bms_add_member(relids, pg_rightmost_one_pos64(mask));
	return set_of(block, relids);
}

/* A floor is used only where it is above the estimate, and a join without a count has none to compare. */
static bool
is_above_estimate(const QueryBlock *block, TableSet set, double rows)
{
	double		estimate = block->reply.length > 0 ? rows_of(block, set) : -1;

	if (estimate < 0 && (set & (set - 1)) == 0)
		estimate = block->tables[pg_rightmost_one_pos32(set)].rel->rows;
	return estimate >= 0 && rows > estimate;
}

bool
correct_from_execution(QueryBlock *block, Outcome outcome)
{
	int			number = replanning && block ? block_number(block->root) : 0;
	bool		has_counts = false;

	if (number == 0)
		return false;
	replanning->candidate->lacks_counts |= outcome >= OUTCOME_BACKING_OFF;
	if ((replanning->candidate->switches & SWITCH_FEEDBACK) == 0)
		return false;

	const Directive *directive = replanning->directive;

	/* Smaller sets go first, since each also scales the joins above it. */
	for (int size = 1; size <= block->table_count; size++)
		for (const double *seen = directive->rows; seen + 4 <= directive->rows + directive->rows_length; seen += 4)
		{
			TableSet	set = seen[0] == number ? tables_of_mask(block, (uint64) seen[1]) : 0;

			if (pg_popcount32(set) == size && (seen[3] == 0 || is_above_estimate(block, set, seen[2])))
			{
				set_count(block, set, seen[2]);
				has_counts = true;
			}
		}
	return has_counts;
}
