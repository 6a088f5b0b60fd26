/* Answers a probe's question from the cache or by running it, and keeps each table's account of time. */
#include "probe/question.h"
#include "report/report.h"

#include "access/transam.h"

#define STATEMENT_BUDGETS 10
/* With less time than this, a probe would only get started. */
#define LEAST_USEFUL_MS 0.15
/* A probe plans to end this early in its time. The rest is for a last slow row or read, and for closing. */
#define PLANNED_SHARE 0.9

typedef struct Account
{
	const RelOptInfo *rel;
	double		spent_ms;
} Account;

static Account *
account_of(Probing *probing, const RelOptInfo *rel)
{
	ListCell   *cell;

	foreach(cell, probing->accounts)
		if (((Account *) lfirst(cell))->rel == rel)
			return lfirst(cell);

	Account    *account = palloc0(sizeof(Account));

	account->rel = rel;
	probing->accounts = lappend(probing->accounts, account);
	return account;
}

typedef struct Run
{
	Question   *question;
	double		end_ms;
} Run;

static void
run_question(void *argument)
{
	Run		   *run = argument;

	run->question->work(run->question, run->end_ms);
	for (int i = 0; i < 2 && run->question->searches[i]; i++)
		close_search(run->question->searches[i]);
}

/* Runs the question within its share of its tables' time, and charges each in proportion to what it had left. */
static void
run_within_budget(Probing *probing, Question *question, const CacheKey *key)
{
	Account    *accounts[2] = {NULL};
	double		left_ms[2] = {0};

	for (int i = 0; i < 2 && question->searches[i]; i++)
	{
		accounts[i] = account_of(probing, question->searches[i]->rel);
		left_ms[i] = i == 1 && accounts[1] == accounts[0] ? 0 : Max(probe_budget_ms - accounts[i]->spent_ms, 0);
	}

	double		all_ms = Min(left_ms[0] + left_ms[1], STATEMENT_BUDGETS * probe_budget_ms - probing->spent_ms);
	Run			run = {question, all_ms * question->share * PLANNED_SHARE};

	if (run.end_ms < LEAST_USEFUL_MS)
		return;
	start_stopwatch();

	SandboxResult result = run_probe(run_question, &run, all_ms);

	if (question->finish)
		question->finish(question);

	double		spent_ms = stopwatch_ms();

	elog(DEBUG1, "rowcast: a probe of %s %s after %.3f of %.3f ms and %d units", question->kind,
		 result == SANDBOX_FINISHED ? "finished" : result == SANDBOX_FAILED ? "failed" : "was interrupted",
		 spent_ms, all_ms, question->searches[0]->units_drawn);
	probing->spent_ms += spent_ms;
	for (int i = 0; i < 2 && accounts[i]; i++)
		accounts[i]->spent_ms += spent_ms * left_ms[i] / (left_ms[0] + left_ms[1]);
	if (key)
		remember_answer(key, question, result);
}

void
ask(Probing *probing, Question *question)
{
	/* GEQO plans each candidate in a context that it then frees. */
	MemoryContext caller = MemoryContextSwitchTo(question->searches[0]->root->planner_cxt);

	if (probe_mode == PROBES_FORCED)
		run_within_budget(probing, question, NULL);
	else
	{
		CacheKey	key = key_of(question);

		if (!recall_answer(&key, question))
			run_within_budget(probing, question, &key);
	}
	MemoryContextSwitchTo(caller);
}

bool
may_probe(PlannerInfo *root, RelOptInfo *rel)
{
	const RangeTblEntry *rte = root->simple_rte_array[rel->relid];

	return rte->rtekind == RTE_RELATION && rte->relid >= FirstNormalObjectId && rte->tablesample == NULL &&
		!IS_DUMMY_REL(rel) && !is_expanded_elsewhere(rte) && !is_behind_barrier(root) && may_reveal(root, rel);
}

RelOptInfo *
only_relation_of(PlannerInfo *root, Node *expression)
{
	List	   *columns = pull_var_clause(expression, PVC_INCLUDE_AGGREGATES | PVC_INCLUDE_WINDOWFUNCS | PVC_INCLUDE_PLACEHOLDERS);
	ListCell   *cell;

	foreach(cell, columns)
		if (!IsA(lfirst(cell), Var) || lfirst_node(Var, cell)->varno != linitial_node(Var, columns)->varno)
			return NULL;
	if (columns == NIL || (Index) linitial_node(Var, columns)->varno >= (Index) root->simple_rel_array_size)
		return NULL;
	return root->simple_rel_array[linitial_node(Var, columns)->varno];
}

void
note_probe(PlannerInfo *root, const RelOptInfo *rel, const char *format, ...)
{
	char		text[160 + NAMEDATALEN];
	va_list		arguments;

	if (!wants_explain_notes())
		return;
	va_start(arguments, format);
	vsnprintf(text, sizeof(text), format, arguments);
	va_end(arguments);
	add_explain_note("Probes", rel ? psprintf("%s: %s", root->simple_rte_array[rel->relid]->eref->aliasname, text) : text);
}
