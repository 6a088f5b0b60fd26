/*
 * PostgreSQL gives a condition on an aggregate a fixed share: a third, or 1 in 200 for an equality or a range. This
 * groups a sample of the table, scales each group's counts and sums to the whole, and tests the condition on them.
 */
#include "probe/question.h"

#include "access/transam.h"
#include "catalog/pg_type.h"
#include "executor/executor.h"
#include "nodes/makefuncs.h"
#include "parser/parse_coerce.h"
#include "port/pg_bitutils.h"

#define WANTED_HITS 4000
/* The rest of the time is for grouping what was found, and for the tests. */
#define SEARCH_SHARE 0.6
/* A group that was seen in this many windows is spread over the table, so it grows as the whole sample does. */
#define WINDOWS_OF_COMMON_GROUP 3
/* Of the common groups, and of the rare ones. */
#define MAX_TESTED 200
/* A join that yields more than this many rows for each of the table's decides the groups' sizes itself. */
#define MAX_FAN_OUT 1.5

typedef enum AggregateKind
{
	AGGREGATE_COUNT,
	AGGREGATE_SUM,
	AGGREGATE_AVG,
	AGGREGATE_OTHER
} AggregateKind;

typedef struct Having
{
	Expr	   *test;			/* on `columns` */
	List	   *columns;		/* a float8 for each aggregate. The next two lists are in step with it */
	List	   *kinds;
	List	   *arguments;
	bool		is_unknown;		/* it uses something that cannot be told from a sample */
	int			keys;
	double		joined_size;	/* the mean rows of a group after the block's joins, or 0 without joins */
} Having;

/* Of one aggregate's arguments in one group, those that are not NULL. */
typedef struct Tally
{
	double		count;
	double		sum;
} Tally;

typedef struct SampledGroup
{
	uint32		hash;
	int			rows;
	int			windows;
	int			last_window;
	Tally	   *tallies;
} SampledGroup;

static AggregateKind
kind_of(const Aggref *call)
{
	bool		is_plain = call->aggfnoid < FirstNormalObjectId && !call->aggdistinct && !call->aggfilter && call->agglevelsup == 0;
	const char *name = is_plain ? get_func_name(call->aggfnoid) : "";

	return strcmp(name, "count") == 0 ? AGGREGATE_COUNT : strcmp(name, "sum") == 0 ? AGGREGATE_SUM :
		strcmp(name, "avg") == 0 ? AGGREGATE_AVG : AGGREGATE_OTHER;
}

/* NULL if there is no such cast, as for an interval. */
static Node *
cast_to(Oid type, Node *value)
{
	return coerce_to_target_type(NULL, value, exprType(value), type, -1, COERCION_ASSIGNMENT, COERCE_IMPLICIT_CAST, -1);
}

/* A mutator that replaces each aggregate by a column, and lists its kind and its argument. */
static Node *
replace_aggregates(Node *node, Having *having)
{
	if (node == NULL || !IsA(node, Aggref))
	{
		having->is_unknown |= node && IsA(node, Var);
		return expression_tree_mutator(node, replace_aggregates, having);
	}

	const Aggref *call = (Aggref *) node;
	AggregateKind kind = kind_of(call);
	Node	   *argument = call->args ? (Node *) linitial_node(TargetEntry, call->args)->expr : makeBoolConst(true, false);
	Node	   *column = (Node *) makeVar(1, list_length(having->kinds) + 1, FLOAT8OID, -1, InvalidOid, 0);

	argument = kind == AGGREGATE_COUNT ? argument : kind == AGGREGATE_OTHER ? NULL : cast_to(FLOAT8OID, argument);
	having->is_unknown |= argument == NULL;
	having->columns = lappend(having->columns, column);
	having->kinds = lappend_int(having->kinds, kind);
	having->arguments = lappend(having->arguments, argument);
	return argument ? cast_to(call->aggtype, column) : column;
}

static Having
having_of(List *clauses)
{
	Having		having = {0};

	having.test = (Expr *) replace_aggregates((Node *) make_ands_explicit(clauses), &having);
	return having;
}

bool
is_testable_on_groups(Node *clause)
{
	Having		having = having_of(list_make1(clause));

	return having.kinds != NIL && !having.is_unknown && is_safe_expression((Node *) lcons(having.test, having.arguments));
}

/* Sorts the sample's groups into those that were seen in few windows, lists[0], and the common ones. */
static void
form_groups(const Search *search, const Having *having, const uint32 *hashes, List *lists[2])
{
	uint32		mask = pg_nextpower2_32(list_length(search->hits) * 3 / 2 + 2) - 1;
	SampledGroup *groups = palloc0((mask + 1) * sizeof(SampledGroup));
	ListCell   *cell;

	foreach(cell, search->hits)
	{
		const Hit  *hit = lfirst(cell);
		uint32		hash = hashes[foreach_current_index(cell)];
		uint32		slot = hash & mask;

		while (groups[slot].rows > 0 && groups[slot].hash != hash)
			slot = (slot + 1) & mask;

		SampledGroup *group = &groups[slot];

		if (group->rows++ == 0)
			*group = (SampledGroup) {hash, 1, 0, -1, palloc0(list_length(having->kinds) * sizeof(Tally))};
		group->windows += group->last_window != hit->unit;
		group->last_window = hit->unit;
		for (int i = 0; i < list_length(having->kinds); i++)
		{
			if (hit->nulls[having->keys + i])
				continue;
			group->tallies[i].count++;
			if (list_nth_int(having->kinds, i) != AGGREGATE_COUNT)
				group->tallies[i].sum += DatumGetFloat8(hit->values[having->keys + i]);
		}
	}
	for (SampledGroup *group = groups; group <= groups + mask; group++)
		if (group->rows > 0)
			lists[group->windows >= WINDOWS_OF_COMMON_GROUP] = lappend(lists[group->windows >= WINDOWS_OF_COMMON_GROUP], group);
}

/* The share of the groups that pass when each is `scale` times as large. They are in the order of their hashes. */
static double
share_at_scale(const Having *having, List *groups, double scale)
{
	int			columns = list_length(having->kinds);
	int			tested = Min(list_length(groups), MAX_TESTED);
	TupleTableSlot *slot = MakeSingleTupleTableSlot(ExecTypeFromExprList(having->columns), &TTSOpsVirtual);
	ExprContext *context = CreateStandaloneExprContext();
	ExprState  *test = ExecInitQual(list_make1(having->test), NULL);
	double		passed = 0;

	context->ecxt_scantuple = slot;
	for (int n = 0; n < tested; n++)
	{
		const Tally *tallies = ((SampledGroup *) list_nth(groups, n))->tallies;

		ExecClearTuple(slot);
		for (int i = 0; i < columns; i++)
		{
			AggregateKind kind = list_nth_int(having->kinds, i);

			slot->tts_isnull[i] = kind != AGGREGATE_COUNT && tallies[i].count == 0;
			slot->tts_values[i] = Float8GetDatum(kind == AGGREGATE_AVG ? tallies[i].sum / Max(tallies[i].count, 1) :
												 scale * (kind == AGGREGATE_SUM ? tallies[i].sum : tallies[i].count));
		}
		ExecStoreVirtualTuple(slot);
		passed += ExecQualAndReset(test, context);
	}
	/* Where none of some groups passes, one of the others still may. */
	return tested == 0 ? 0 : Max(passed, tested < list_length(groups) ? 0.5 : 0) / tested;
}

/*
 * The rare groups stand for the unseen ones too, and share the rows that the common ones leave. Only their mean size is
 * known, so they are also tested at half and at twice that.
 */
static void
search_having(Question *question, double end_ms)
{
	Search	   *search = question->searches[0];
	const Having *having = question->state;
	GroupCurve	curve = {0};
	List	   *lists[2] = {NIL, NIL};

	run_search(search, share_of_time(SEARCH_SHARE, end_ms));

	Evidence	evidence = weigh_evidence(search);

	question->tolerance = 0.1 * evidence.rows;
	question->is_firm = is_thorough(search);
	if (!shows_groups(search, &evidence))
		return;
	form_groups(search, having, estimate_distinct(search, having->keys, &evidence, &curve), lists);

	double		rows = curve.rows[CURVE_POINTS - 1];
	double		groups = curve.groups[CURVE_POINTS - 1];
	double		joined = having->joined_size > 0 ? Min(having->joined_size * groups / rows, 1) : 1;
	double		scale = rows / list_length(search->hits);
	double		common = list_length(lists[1]);
	double		rare = Max(groups - common, list_length(lists[0]));
	double		rare_scale = Max(joined * scale * list_length(lists[0]) / Max(rare, 1), 1);
	double		passing = common * share_at_scale(having, lists[1], Max(joined * scale, 1));

	if (curve.is_exact)
		passing += rare * share_at_scale(having, lists[0], 1);
	else
		for (double factor = 0.5; factor <= 2; factor *= 2)
			passing += rare / 3 * share_at_scale(having, lists[0], Max(factor * rare_scale, 1));
	*(double *) question->answer = Max(passing / (common + rare), 0.5 / curve.seen);
}

/* The rows that the block's joins yield, or 0 if it has no join. */
static double
joined_rows_of(const PlannerInfo *root)
{
	ListCell   *cell;

	foreach(cell, root->join_rel_list)
		if (bms_is_subset(root->all_baserels, lfirst_node(RelOptInfo, cell)->relids))
			return lfirst_node(RelOptInfo, cell)->rows;
	return 0;
}

double
share_of_groups(Probing *probing, PlannerInfo *root, List *clauses)
{
	List	   *keys = clauses != NIL && uses_source("having") ? grouping_keys(root) : NIL;
	Having		having = having_of(keys != NIL ? clauses : NIL);
	List	   *outputs = list_concat_copy(keys, having.arguments);
	RelOptInfo *rel = keys != NIL && is_safe_expression((Node *) keys) ? only_relation_of(root, (Node *) outputs) : NULL;
	double		joined_rows = joined_rows_of(root);
	Search	   *search = rel && joined_rows <= MAX_FAN_OUT * rel->rows && may_probe(root, rel) ?
		make_search(root, rel, rel->baserestrictinfo, outputs) : NULL;
	double		share = 0;

	if (search == NULL || !search->has_all_filters)
		return -1;
	having.keys = list_length(keys);
	having.joined_size = joined_rows > 0 ? Max(joined_rows / count_groups(probing, root, keys, joined_rows), 0) : 0;
	fix_opfuncids((Node *) having.test);
	search->wanted_hits = WANTED_HITS;
	search->is_uniform = true;

	Question	question = {
		.kind = "having", .clauses = list_make1(having.test), .searches = {search}, .share = 0.8, .work = search_having,
		.numbers = list_make2_oid(having.keys, (Oid) (4 * log2(1 + having.joined_size))),
		.state = &having, .answer = &share, .answer_size = sizeof(share),
	};
	ListCell   *cell;

	foreach(cell, having.kinds)
		question.numbers = lappend_oid(question.numbers, lfirst_int(cell));
	ask(probing, &question);
	return share > 0 ? share : -1;
}

/* Only a block above can gain: the grouping itself costs the same whatever passes. */
void
correct_having(Probing *probing, RelOptInfo *grouped)
{
	PlannerInfo *root = probing->root;
	List	   *testable = NIL;
	List	   *others = NIL;
	ListCell   *cell;

	foreach(cell, root->parent_root ? (List *) root->parse->havingQual : NIL)
		if (is_testable_on_groups(lfirst(cell)))
			testable = lappend(testable, lfirst(cell));
		else
			others = lappend(others, lfirst(cell));
	foreach(cell, grouped->pathlist)
		if (!IsA(lfirst(cell), AggPath))
			return;

	double		share = share_of_groups(probing, root, testable);

	if (share < 0)
		return;
	foreach(cell, grouped->pathlist)
		((Path *) lfirst(cell))->rows =
			clamp_row_est(((AggPath *) lfirst(cell))->numGroups * share * clauselist_selectivity(root, others, 0, JOIN_INNER, NULL));
	probing->counts++;
	note_probe(root, NULL, "%.3g%% of the groups pass HAVING", 100 * share);
}
