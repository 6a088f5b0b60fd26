/* In mode auto the planner makes PostgreSQL's own plan, with its source attached for the executor's hooks. */
#include "auto/auto.h"
#include "auto/candidate.h"
#include "auto/fingerprint.h"
#include "auto/settings.h"
#include "auto/usage.h"
#include "counts/plan_statement.h"
#include "rewrite/rewrite.h"

#include "access/xact.h"
#include "executor/instrument.h"
#include "jit/jit.h"
#include "optimizer/cost.h"
#include "utils/hsearch.h"

/* About 400 kB. Past it, all are forgotten. */
#define MAX_STATEMENTS 8192
/* A statement that unique keys made trivial is looked at again, since an index may have been dropped. */
#define REVIEW_AFTER_PLANNINGS 1000
/* Costs within this factor count as the same amount of work. */
#define COST_STEP 4
/* A planning that touches more pages is filling the catalog caches, and takes about this many times as long as the next. */
#define WARM_PAGES 30
#define COLD_FACTOR 6

/* What this backend knows of a query id. */
typedef struct Statement
{
	int64		query_id;
	int64		shape;			/* 0 until it is needed */
	int			plannings_to_skip;
} Statement;

/* The result lasts only until the next call. */
static Statement *
enter_statement(int64 query_id)
{
	static HTAB *statements;
	bool		found;

	if (statements && hash_get_num_entries(statements) > MAX_STATEMENTS)
	{
		hash_destroy(statements);
		statements = NULL;
	}
	if (statements == NULL)
		statements = hash_create("rowcast statements", 64,
								 &(HASHCTL) {.keysize = sizeof(int64), .entrysize = sizeof(Statement)}, HASH_ELEM | HASH_BLOBS);

	Statement  *statement = hash_search(statements, &query_id, HASH_ENTER, &found);

	if (!found)
		*statement = (Statement) {.query_id = query_id};
	return statement;
}

/* A cursor must keep its plan, since scrolling and WHERE CURRENT OF depend on it. */
static bool
may_watch(const Query *query, int options)
{
	return !IsInParallelMode() && query->utilityStmt == NULL &&
		(options & (CURSOR_OPT_FAST_PLAN | CURSOR_OPT_SCROLL)) == 0 && is_outermost_planner();
}

static bool
has_parameter(Node *node, void *unused)
{
	if (node == NULL)
		return false;
	if (IsA(node, Query))
		return query_tree_walker((Query *) node, has_parameter, NULL, 0);
	return (IsA(node, Param) && ((Param *) node)->paramkind == PARAM_EXTERN) || expression_tree_walker(node, has_parameter, NULL);
}

/* Calls are compared only if they have the same plan, about the same cost, and the same settings. Never 0. */
static uint32
situation_of(const PlannedStmt *plan, const PlanShape *shape)
{
	const double parts[] = {
		floor(log(Max(plan->planTree->total_cost, 1)) / log(COST_STEP)), (shape->features & FEATURE_GENERIC) != 0,
		work_mem, random_page_cost, seq_page_cost, effective_cache_size, max_parallel_workers_per_gather, jit_enabled, rewrites_are_on,
	};

	return mix(shape->hash, hash_bytes((const unsigned char *) parts, sizeof(parts))) | 1;
}

/* Keeps what the executor's hooks need of a planning, in the source's memory. */
static void
complete_source(Source *source, const PlannedStmt *plan)
{
	Statement  *statement = enter_statement(source->query_id);

	if (statement->shape == 0)
		statement->shape = statement_shape_of(source->query);
	source->shape = statement->shape;
	source->survey.blocks = NIL;
	keep_origins(source, plan);
	source->plan_shape = shape_of(plan);
	if (!source->has_bound_params && has_parameter((Node *) source->query, NULL))
		source->plan_shape.features |= FEATURE_GENERIC;
	if (source->survey.may_use_workers)
		source->plan_shape.features |= FEATURE_WORKERS;
	source->situation = situation_of(plan, &source->plan_shape);
}

static int64
pages_touched(void)
{
	return pgBufferUsage.shared_blks_hit + pgBufferUsage.shared_blks_read;
}

static PlannedStmt *
plan_with_source(Query *query, const char *text, int options, ParamListInfo params, ExplainState *explain, int64 query_id)
{
	Source	   *source = new_source(query, options, params != NULL);
	Usage		start = read_usage();
	int64		pages_before = pages_touched();
	PlannedStmt *plan = plan_statement(&(PlanOrder) {.survey = &source->survey, .explain = explain}, query, text, options, params);

	source->plan_ms = work_since(&start) / (pages_touched() - pages_before > WARM_PAGES ? COLD_FACTOR : 1);
	source->query_id = query_id;

	bool		has_choices = !source->survey.is_approximate && (source->survey.has_choices || auto_settings.watch_min_ms == 0);
	Statement  *statement = enter_statement(query_id);

	/* Constants can empty a statement that others make slow, so one that has had choices is never skipped. */
	if (!has_choices && statement->shape == 0)
		statement->plannings_to_skip = REVIEW_AFTER_PLANNINGS;
	/* Whoever wrote a hint for pg_hint_plan, or advice for pg_plan_advice, has chosen the plan. */
	if (!has_choices || source->survey.is_advised || (text && strstr(text, "/*+")) || plan->planTree->total_cost < settings.min_cost)
	{
		MemoryContextDelete(source->context);
		return plan;
	}
	complete_source(source, plan);
	attach_source(plan, source);
	return plan;
}

PlannedStmt *
auto_plan(Query *query, const char *text, int options, ParamListInfo params, ExplainState *explain)
{
	int64		query_id = may_watch(query, options) ? query_id_of(query) : 0;
	Statement  *statement = query_id == 0 || is_skipped_query_id(query_id) ? NULL : enter_statement(query_id);

	if (statement && statement->plannings_to_skip == 0)
		return note_nested_plan(plan_with_source(query, text, options, params, explain, query_id));
	if (statement)
		statement->plannings_to_skip--;
	return note_nested_plan(plan_statement(&(PlanOrder) {.mode = MODE_OFF, .explain = explain}, query, text, options, params));
}
