/*
 * Tries other plans after the statement's own has given its rows. Their rows are thrown away, so a trial can change
 * no result, and each is stopped as soon as it has lost.
 */
#include "auto/execution.h"

#include "executor/executor.h"

/* No further trial starts once they have taken this share of the statement's own time. */
#define SPENT_SHARE 0.6
/* However the daemon errs, no deadline is longer than this share of it, plus the slack. */
#define LONGEST_SHARE 1.2
/* Against the noise of very short runs. It is given only where a tie is of interest. */
#define SLACK_MS 0.5

typedef struct Trial
{
	const Execution *execution;
	uint64		count;
	const Numbers *earlier;		/* the plans that this execution has tried */
	Candidate	candidate;
	const char *end;			/* set if the plan need not be run */
} Trial;

/* The hooks are passed by, so that pg_stat_statements, auto_explain and audit logs see the statement once. */
void
run_plan(PlannedStmt *plan, const QueryDesc *asked, DestReceiver *receiver, uint64 count)
{
	QueryDesc  *query = CreateQueryDesc(plan, asked->sourceText, asked->snapshot, InvalidSnapshot, receiver,
										asked->params, asked->queryEnv, 0);

	if (plan->parallelModeNeeded)
		share_worker_clock();
	standard_ExecutorStart(query, 0);
	run_executor_once(query, count);
	standard_ExecutorFinish(query);
	standard_ExecutorEnd(query);
	FreeQueryDesc(query);
}

/* Why a candidate's plan need not be run, or NULL. */
static const char *
reason_to_skip(const Trial *trial)
{
	const Execution *execution = trial->execution;
	uint32		hash = trial->candidate.shape.hash;

	if (trial->candidate.lacks_counts)
		return "no_counts";
	if (hash == execution->postgres.shape.hash || hash == execution->chosen.shape.hash)
		return "same";
	if (has_number(&execution->directive.skip_plans, hash) || has_number(trial->earlier, hash))
		return "known";
	return trial->candidate.shape.is_foreign ? "failed" : NULL;
}

static void
plan_and_run(void *argument)
{
	Trial	   *trial = argument;
	const Execution *execution = trial->execution;

	if (trial->candidate.switches == 0)
		trial->candidate = execution->postgres;
	else
	{
		plan_candidate(&trial->candidate, execution->source, execution->query, &execution->directive);
		trial->end = reason_to_skip(trial);
	}
	if (trial->end == NULL)
		run_plan(trial->candidate.plan, execution->query, None_Receiver, trial->count);
}

/* Makes and reports one trial, and returns its time. Sets `*has_finished` if its plan ran to the end. */
static double
run_trial(Execution *execution, Trial *trial, double deadline_ms, bool *has_finished)
{
	static const char *const endings[] = {[ENDING_FINISHED] = "finished", [ENDING_CUT] = "cut", [ENDING_FAILED] = "failed"};
	MemoryContext context = AllocSetContextCreate(execution->context, "rowcast trial", ALLOCSET_DEFAULT_SIZES);
	MemoryContext caller = MemoryContextSwitchTo(context);
	Usage		start = read_usage();
	Usage		usage = {0};
	Ending		ending = run_isolated(plan_and_run, trial, deadline_ms);

	add_usage_since(&usage, &start);
	*has_finished = ending == ENDING_FINISHED && trial->end == NULL;
	report_trial(execution, &trial->candidate, &usage, trial->end ? trial->end : endings[ending]);
	MemoryContextSwitchTo(caller);
	MemoryContextDelete(context);
	return usage.ms;
}

const Numbers *
trials_due(const Execution *execution)
{
	static const Numbers none;
	const Directive *directive = &execution->directive;

	if (execution->chosen.switches != 0)
		return &directive->try_after_chosen;
	return has_number(&directive->skip_values, execution->values) ? &none : &directive->try_after_postgres;
}

void
run_trials(Execution *execution, uint64 count)
{
	const Numbers *due = trials_due(execution);
	double		own_ms = execution->usage.ms;
	double		best_ms = own_ms;
	double		spent_ms = execution->abandoned_ms;
	Numbers		earlier = {0};

	if (due->length == 0 || (execution->chosen.switches == 0 && own_ms < execution->directive.min_ms) ||
		strcmp(repeatability_of(execution), "twice") != 0)
		return;
	for (int i = 0; i + 1 < due->length && spent_ms <= SPENT_SHARE * own_ms; i += 2)
	{
		double		share = Min(due->items[i + 1], LONGEST_SHARE);
		double		deadline_ms = Max(share * best_ms - execution->send_ms, 0) + (share > 1 ? SLACK_MS : 0);
		Trial		trial = {execution, count, &earlier, {.switches = (uint32) Min(due->items[i], PG_UINT32_MAX)}};
		bool		has_finished;

		if ((execution->blocked = obstacle_to_trial(deadline_ms)) != NULL)
			return;

		double		ms = run_trial(execution, &trial, deadline_ms, &has_finished);

		earlier.items[earlier.length++] = trial.candidate.shape.hash;
		spent_ms += ms;
		if (has_finished)
			best_ms = Min(best_ms, ms + execution->send_ms);
	}
}
