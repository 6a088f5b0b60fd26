/* Plans a statement with some of the planner's settings changed, with the model's counts, or with rows seen before. */
#include "auto/auto.h"
#include "auto/candidate.h"

#include "optimizer/cost.h"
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
	Replanning	state = {false};
	SeenRows	seen[ROWS_LIST / 4];
	PlanOrder	order = {.mode = candidate->switches & SWITCH_COUNTS ? MODE_ON : MODE_OFF, .seen = seen, .survey = &candidate->survey};
	int			level = NewGUCNestLevel();

	for (const double *row = directive->rows; row + 4 <= directive->rows + directive->rows_length; row += 4)
		if (candidate->switches & SWITCH_FEEDBACK)
			seen[order.seen_count++] = (SeenRows) {(int) Min(row[0], INT_MAX), (uint64) row[1], row[2], row[3] != 0};
	apply_switches(candidate->switches);
	/* PostgreSQL's own planning has sent these notices, unless it lacked the parameters' values. */
	if (source->has_bound_params || !source->constants.parameters)
		change_setting("client_min_messages", "error");
	replanning = &state;
	PG_TRY();
	{
		candidate->plan = plan_statement(&order, (Query *) copyObjectImpl(source->query), query->sourceText,
										 source->options, query->params);
	}
	PG_FINALLY();
	{
		replanning = outer;
		if (state.has_nested_plans)
			invalidate_plans(NESTED_HANDLE);
	}
	PG_END_TRY();
	AtEOXact_GUC(true, level);
	candidate->lacks_counts = candidate->survey.outcome >= OUTCOME_BACKING_OFF;
	candidate->shape = shape_of(candidate->plan);
}
