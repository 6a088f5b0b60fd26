/* The one way in which a plan other than PostgreSQL's runs: in a sandbox, to its end or to a limit, into a receiver of ours. */
#include "auto/run.h"
#include "auto/usage.h"
#include "support/sandbox.h"

#include "access/parallel.h"
#include "access/xact.h"
#include "access/xlog.h"
#include "utils/guc.h"
#include "utils/snapmgr.h"

/* How often a long attempt asks whether its sandbox must stop. */
#define POLL_MS 20
/* A process that gets little of the processor nears its limit in ever shorter steps. */
#define SHORTEST_STEP_MS 0.5

typedef struct Attempting
{
	PlanAttempt *attempt;
	MemoryContext lasting;
	Usage		start;
	bool		is_refused;		/* by `take` */
} Attempting;

PlannedStmt *
producer_plan(const PlannedStmt *plan)
{
	Plan	   *producer = producer_of(plan);

	if (producer == NULL)
		return NULL;

	PlannedStmt *part = memcpy(palloc(sizeof(PlannedStmt)), plan, sizeof(PlannedStmt));

	if (producer == plan->planTree)
		return part;
	part->planTree = (Plan *) copyObjectImpl(producer);
	for (const Plan *above = plan->planTree; above != producer; above = linitial(inputs_of(above)))
		part->planTree->initPlan = list_concat_copy(above->initPlan, part->planTree->initPlan);
	part->commandType = CMD_SELECT;
	part->hasReturning = false;
	part->rowMarks = NIL;
	forget_result_relations(part);
	return part;
}

/* Junk columns are found by their names. */
bool
has_same_columns(const Plan *a, const Plan *b)
{
	ListCell   *of_a;
	ListCell   *of_b;

	if (list_length(a->targetlist) != list_length(b->targetlist))
		return false;
	forboth(of_a, a->targetlist, of_b, b->targetlist)
	{
		const TargetEntry *x = lfirst(of_a);
		const TargetEntry *y = lfirst(of_b);

		if (exprType((Node *) x->expr) != exprType((Node *) y->expr) || x->resjunk != y->resjunk ||
			(x->resjunk && strcmp(x->resname ? x->resname : "", y->resname ? y->resname : "") != 0))
			return false;
	}
	return true;
}

static double
time_to_next_pause(const Attempting *state)
{
	double		left_ms = state->attempt->limit_ms - work_since(&state->start);

	return left_ms <= 0 || sandbox_must_stop() ? STOP_RUN : Min(Max(left_ms, SHORTEST_STEP_MS), POLL_MS);
}

static double
on_pause(Run *run, const Checkpoint *at, void *argument)
{
	return time_to_next_pause(argument);
}

static bool
take_row(TupleTableSlot *row, void *argument)
{
	Attempting *state = argument;
	PlanAttempt *attempt = state->attempt;

	state->is_refused = !attempt->take(row, attempt->argument);
	return !state->is_refused && ++attempt->rows != attempt->count;
}

/* Other modules' hooks are passed by, so that pg_stat_statements and auto_explain see one statement. */
static void
execute(void *argument)
{
	Attempting *state = argument;
	PlanAttempt *attempt = state->attempt;
	int			level = NewGUCNestLevel();
	bool		is_parallel = attempt->plan->parallelModeNeeded && (AmBackgroundWorkerProcess() || !RecoveryInProgress());
	bool		is_read_only = XactReadOnly;

	apply_run_settings(attempt->switches);
	PushActiveSnapshot(attempt->snapshot);

	QueryDesc  *query = CreateQueryDesc(attempt->plan, attempt->text, GetActiveSnapshot(), InvalidSnapshot, None_Receiver,
										attempt->params, attempt->environment, 0);

	/* The reading part of a write still asks for the right to write, which a trial's transaction would refuse. */
	XactReadOnly = false;
	standard_ExecutorStart(query, 0);
	XactReadOnly = is_read_only;

	MemoryContext caller = MemoryContextSwitchTo(query->estate->es_query_cxt);
	Run			run = {.producer = query->planstate, .pauses_in_subplans = true, .take = take_row, .pause = on_pause, .argument = state};

	query->estate->es_use_parallel_mode = is_parallel;
	if (is_parallel)
		EnterParallelMode();

	RunEnd		end = pull_rows(&run, Min(Max(attempt->limit_ms, SHORTEST_STEP_MS), POLL_MS));

	MemoryContextSwitchTo(state->lasting);
	if (attempt->survey)
		attempt->seen = list_concat(attempt->seen, weigh_run(&run, attempt->plan, attempt->survey, NULL).seen);
	MemoryContextSwitchTo(query->estate->es_query_cxt);
	if (end == RUN_STOPPED || (state->is_refused = state->is_refused || !attempt->take(NULL, attempt->argument)))
		stop_sandbox();
	ExecShutdownNode(query->planstate);
	if (is_parallel)
		ExitParallelMode();
	MemoryContextSwitchTo(caller);
	standard_ExecutorFinish(query);
	standard_ExecutorEnd(query);
	FreeQueryDesc(query);
	PopActiveSnapshot();
	AtEOXact_GUC(true, level);
}

AttemptEnd
attempt_plan(PlanAttempt *attempt)
{
	if (!can_enter_sandbox())
		return ATTEMPT_FAILED;

	Attempting	state = {.attempt = attempt, .lasting = CurrentMemoryContext, .start = read_usage()};
	MemoryContext scratch = AllocSetContextCreate(CurrentMemoryContext, "rowcast attempt", ALLOCSET_DEFAULT_SIZES);

	MemoryContextSwitchTo(scratch);
	announce_stop(true);

	SandboxResult result = run_in_sandbox(execute, &state);

	announce_stop(false);
	MemoryContextSwitchTo(state.lasting);
	MemoryContextDelete(scratch);
	attempt->ms = work_since(&state.start);
	return result == SANDBOX_FINISHED ? ATTEMPT_FINISHED :
		result == SANDBOX_STOPPED && !state.is_refused ? ATTEMPT_CUT : ATTEMPT_FAILED;
}
