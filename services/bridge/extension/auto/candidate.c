/* Plans a statement with other settings, with counts, with a rewrite, or after a skeleton. */
#include "auto/candidate.h"
#include "auto/settings.h"
#include "auto/usage.h"
#include "counts/plan_statement.h"
#include "support/sandbox.h"

#include "access/xlog.h"
#include "jit/jit.h"
#include "nodes/makefuncs.h"
#include "optimizer/cost.h"
#include "optimizer/paths.h"
#include "optimizer/planmain.h"
#include "parser/parsetree.h"
#include "utils/guc.h"

/* What a random page costs, relative to a sequential one, when the data is in memory. */
#define CACHED_PAGE_COST 1.1
/* From geqo_threshold on, the planner's search is a quick random one, so a high limit is safe. */
#define HIGH_COLLAPSE_LIMIT "20"

StaticAssertDecl(sizeof(Skeleton) <= SKELETON_BYTES, "a verdict must hold a skeleton");

static const struct
{
	uint32		on_switch;
	const char *name;
	const char *value;
}			changes[] = {
	/* Compilation cannot be interrupted, and the cost of a disabled node would always call for it. */
	{SWITCH_REPLAN, "jit", "off"},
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
	{SWITCH_JOIN_LIMITS, "join_collapse_limit", HIGH_COLLAPSE_LIMIT},
	{SWITCH_JOIN_LIMITS, "from_collapse_limit", HIGH_COLLAPSE_LIMIT},
};

/* The first that fits names the choice. */
static const struct
{
	uint32		switches;
	const char *name;
}			choices[] = {
	{SWITCH_LAST_GOOD, "last_good"}, {REWRITE_CACHED_SUBQUERY, "cached_subquery"}, {REWRITE_SPLIT_OR, "split_or"},
	{REWRITE_IMPLIED_BOUND, "implied_bound"}, {REWRITE_HASHED_NOT_IN, "hashed_not_in"}, {SWITCH_JOIN_LIMITS, "join_limits"},
	{SWITCH_MORE_MEMORY, "more_memory"}, {SWITCH_NO_NESTLOOP, "no_nestloop"}, {SWITCH_NO_INDEXSCAN, "no_indexscan"},
	{SWITCH_NO_SEQSCAN, "no_seqscan"}, {SWITCH_NO_HASHJOIN, "counts_no_hashjoin"}, {SWITCH_SERIAL, "counts_serial"},
	{SWITCH_PARALLEL, "counts_parallel"}, {SWITCH_COUNTS | SWITCH_CACHED_COSTS, "counts_cached_costs"},
	{SWITCH_CACHED_COSTS, "cached_costs"}, {SWITCH_FEEDBACK, "feedback"}, {SWITCH_COUNTS, "counts"},
};

typedef struct Replanning
{
	Candidate  *candidate;
	const Source *source;
	ParamListInfo params;
	bool		is_whole;
	Usage		start;
	bool		has_nested_plans;
} Replanning;

/* The planner's hook is given nothing of ours, so it finds the candidate's planning here. */
static Replanning *replanning;

const char *
choice_of(uint32 switches, int features)
{
	for (size_t i = 0; i < lengthof(choices); i++)
		if ((switches & choices[i].switches) == choices[i].switches)
			return choices[i].name;
	return switches == 0 ? "postgres" : features & FEATURE_GENERIC ? "custom_plan" : "no_jit";
}

uint32
offered_switches(const Source *source)
{
	/* A limit of 1 is how a user fixes the order of joins. */
	return (rewrites_are_on ? rewrites_for(source->query) : 0) |
		(source->survey.has_split_search && Min(join_collapse_limit, from_collapse_limit) > 1 ? SWITCH_JOIN_LIMITS : 0) |
		(auto_settings.max_work_mem > work_mem ? SWITCH_MORE_MEMORY : 0);
}

static void
change_setting(const char *name, const char *value)
{
	set_config_option(name, value, PGC_USERSET, PGC_S_SESSION, GUC_ACTION_SAVE, true, 0, false);
}

void
apply_run_settings(uint32 switches)
{
	if ((switches & SWITCH_MORE_MEMORY) && auto_settings.max_work_mem > work_mem)
		change_setting("work_mem", psprintf("%d", auto_settings.max_work_mem));
}

static void
apply_switches(uint32 switches)
{
	/* A standby's sandbox holds back the signal by which parallel workers report. */
	if (switches != 0 && RecoveryInProgress())
		switches |= SWITCH_SERIAL;
	for (size_t i = 0; i < lengthof(changes); i++)
		if (switches & changes[i].on_switch)
			change_setting(changes[i].name, changes[i].value);
	if ((switches & SWITCH_CACHED_COSTS) && random_page_cost > CACHED_PAGE_COST * seq_page_cost)
		change_setting("random_page_cost", psprintf("%g", CACHED_PAGE_COST * seq_page_cost));
	apply_run_settings(switches);
	/* A cached plan holds no lock on the indexes that it does not use, and one of those may be being rebuilt. */
	change_setting("lock_timeout", "1");
	/* PostgreSQL's own planning has already sent the notices of constant folding. */
	change_setting("client_min_messages", "error");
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

static Query *
copy_of_source(const Source *source, bool is_whole)
{
	Query	   *query = (Query *) copyObjectImpl(source->query);
	ListCell   *cell;

	foreach(cell, is_whole ? NIL : source->deferred)
	{
		TargetEntry *column = get_tle_by_resno(query->targetList, lfirst_node(TargetEntry, cell)->resno);
		Node	   *value = (Node *) column->expr;

		column->expr = (Expr *) makeNullConst(exprType(value), exprTypmod(value), exprCollation(value));
	}
	return query;
}

static void
stop_if_late(void)
{
	double		limit_ms = replanning->candidate->limit_ms;

	if ((limit_ms > 0 && work_since(&replanning->start) > limit_ms) || sandbox_must_stop())
		stop_sandbox();
}

PlannedStmt *
without_jit(const PlannedStmt *plan)
{
	PlannedStmt *copy = memcpy(palloc(sizeof(PlannedStmt)), plan, sizeof(PlannedStmt));

	copy->jitFlags = PGJIT_NONE;
	return copy;
}

/* These rewrites only add nodes, so a copy of PostgreSQL's plan saves a planning. */
static void
rewrite_copy(void *argument)
{
	const Replanning *state = argument;
	Candidate  *candidate = state->candidate;
	PlannedStmt *plan = (PlannedStmt *) copyObjectImpl(candidate->original);

	plan->jitFlags = PGJIT_NONE;
	if (!rewrites_are_on || rewrite_plan(plan, candidate->switches & ALL_REWRITES) == 0)
		return;
	candidate->survey = state->source->survey;
	candidate->shape = shape_of(plan);
	candidate->plan = plan;
}

static void
replan(void *argument)
{
	const Replanning *state = argument;
	Candidate  *candidate = state->candidate;
	/* A pin may name a rewrite that would change the statement's results. */
	uint32		rewrites = (candidate->switches & ALL_REWRITES) && is_repeatable((Source *) state->source) ?
		candidate->switches & rewrites_for(state->source->query) : 0;
	int			level = NewGUCNestLevel();
	Skeleton	skeleton = {0};
	PlanOrder	order = {.survey = &candidate->survey, .describes = candidate->describes, .poll = stop_if_late};

	if (candidate->skeleton)
		order.skeleton = memcpy(&skeleton, candidate->skeleton, sizeof(skeleton));
	for (int i = 0; candidate->is_recounted && i < skeleton.length; i++)
		skeleton.steps[i].log_rows = 0;
	if ((candidate->switches & SWITCH_COUNTS) && (candidate->skeleton == NULL || candidate->is_recounted))
		order.mode = MODE_ON;
	if (!(candidate->switches & SWITCHES_OF_BLOCKS))
	{
		order.seen = candidate->seen;
		order.seen_count = candidate->seen_count;
	}
	apply_switches(candidate->switches);

	PlannedStmt *plan = plan_statement(&order, rewrite_query(copy_of_source(state->source, state->is_whole), rewrites), NULL,
									   state->source->options, state->params);

	rewrite_plan(plan, rewrites);
	AtEOXact_GUC(true, level);
	candidate->shape = shape_of(plan);
	candidate->plan = plan;
}

void
plan_candidate(Candidate *candidate, const Source *source, ParamListInfo params, bool is_whole)
{
	Replanning *outer = replanning;
	Replanning	state = {candidate, source, params, is_whole, read_usage(), false};

	candidate->plan = NULL;
	replanning = &state;
	PG_TRY();
	{
		if (!can_enter_sandbox() || run_in_sandbox(candidate->original ? rewrite_copy : replan, &state) != SANDBOX_FINISHED ||
			candidate->shape.is_foreign || candidate->survey.is_approximate)
			candidate->plan = NULL;
	}
	PG_FINALLY();
	{
		replanning = outer;
		if (state.has_nested_plans)
			invalidate_plans(NESTED_HANDLE);
	}
	PG_END_TRY();
	candidate->plan_ms += work_since(&state.start);
}

bool
has_skeleton(const uint8 *bytes)
{
	Skeleton	skeleton;

	memcpy(&skeleton, bytes, sizeof(skeleton));
	return skeleton.length > 0 && is_valid_skeleton(&skeleton);
}

void
save_skeleton(const PlannedStmt *plan, const Survey *survey, uint8 *bytes)
{
	Skeleton	skeleton;

	memset(bytes, 0, SKELETON_BYTES);
	if (record_skeleton(plan, survey, &skeleton))
		memcpy(bytes, &skeleton, skeleton_size(&skeleton));
}

void
plan_verdict(Candidate *candidate, const Verdict *verdict, const Source *source, ParamListInfo params, bool is_whole)
{
	*candidate = (Candidate) {.switches = verdict->switches, .skeleton = has_skeleton(verdict->skeleton) ? verdict->skeleton : NULL};
	plan_candidate(candidate, source, params, is_whole);
	if (candidate->skeleton == NULL || candidate->shape.hash == verdict->plan || candidate->shape.hash != source->plan_shape.hash)
		return;
	candidate->skeleton = NULL;
	plan_candidate(candidate, source, params, is_whole);
}
