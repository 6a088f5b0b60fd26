/* Picks the plan that an execution runs. In any doubt that is PostgreSQL's. */
#include "auto/execution.h"
#include "support/settings.h"

#include "jit/jit.h"
#include "optimizer/cost.h"

/* Costs within this factor count as the same amount of work. */
#define COST_STEP 4

/* Executions are compared only if they have the same plan, about the same cost, and the same settings. */
uint32
situation_of(const Candidate *postgres)
{
	const double parts[] = {
		floor(log(Max(postgres->plan->planTree->total_cost, 1)) / log(COST_STEP)),
		work_mem, random_page_cost, seq_page_cost, effective_cache_size, max_parallel_workers_per_gather, jit_enabled,
	};

	return mix(postgres->shape.hash, hash_bytes((const unsigned char *) parts, sizeof(parts)));
}

static bool
get_directive(Execution *execution, bool is_explained)
{
	Directive  *directive = &execution->directive;

	if (!is_explained && use_lease(&execution->subject, directive))
		return true;
	if (!ask_for_directive(&execution->subject, is_explained, &execution->allowance_ms, directive))
		return false;
	if (!is_explained && directive->watch)
		keep_lease(&execution->subject, directive);
	return true;
}

static void
plan_chosen(void *argument)
{
	Execution  *execution = argument;

	plan_candidate(&execution->chosen, execution->source, execution->query, &execution->directive);
}

/* Why the candidate is not run, in the words of a trial's report; or NULL. */
static const char *
objection_to(const Execution *execution, const Candidate *candidate)
{
	const Directive *directive = &execution->directive;

	if (candidate->plan == NULL)
		return "failed";
	if (has_number(&directive->plans, candidate->shape.hash))
		return NULL;
	if (candidate->lacks_counts)
		return "no_counts";
	if (candidate->shape.hash == execution->postgres.shape.hash)
		return "same";
	return directive->plans.length > 0 || has_number(&directive->skip_plans, candidate->shape.hash) ? "known" : NULL;
}

void
choose_plan(Execution *execution, bool is_explained)
{
	const Directive *directive = &execution->directive;
	Candidate  *chosen = &execution->chosen;

	*chosen = execution->postgres;
	if (!get_directive(execution, is_explained))
	{
		execution->directive = (Directive) {.epoch = -1, .reason = "The daemon did not answer, or has no mode auto."};
		return;
	}
	if (directive->use < 1 || directive->use > PG_UINT32_MAX ||
		(directive->deadline_ms == 0 && directive->values.length > 0 && !has_number(&directive->values, execution->values)))
		return;

	Usage		start = read_usage();
	Usage		planning = {0};

	*chosen = (Candidate) {.switches = (uint32) directive->use};
	/* With the parameters' values the planner folds expressions that a generic plan might never evaluate. */
	if ((execution->postgres.shape.features & FEATURE_GENERIC) == 0)
		plan_chosen(execution);
	else if (may_conflict_with_recovery(0) || run_protected(plan_chosen, execution) != ENDING_FINISHED)
		chosen->plan = NULL;
	add_usage_since(&planning, &start);

	const char *objection = objection_to(execution, chosen);

	if (objection == NULL)
	{
		execution->usage = planning;
		return;
	}
	/* Without a list of proven plans this was itself a trial, and the daemon waits for its result. */
	if (directive->plans.length == 0 && directive->describe)
		report_trial(execution, chosen, &planning, objection);
	*chosen = execution->postgres;
}
