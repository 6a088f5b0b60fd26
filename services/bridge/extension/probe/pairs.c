/*
 * Measures the share of pairs of two tables' rows that pass a join's conditions. It first tests pairs from a sample of
 * each table, matched by the join's equalities if it has any. If few pass, it looks sampled rows of one table up in an
 * index of the other.
 */
#include "probe/question.h"

#include "common/hashfn.h"
#include "executor/executor.h"
#include "nodes/makefuncs.h"

#define UNKEYED_ROWS 256
#define KEYED_ROWS 2048
#define ENOUGH_PAIRS 300
/* With fewer passing pairs than this, an index is asked too. */
#define FEW_PAIRS 100
#define MAX_LOOKUPS 200
#define MIN_LOOKUPS 8
#define ENTRIES_PER_LOOKUP 2048
#define ROWS_PER_LOOKUP 12

/* Expressions see a sampled row's outputs as parameters: those of the first table, then those of the second. */
typedef struct PairProbe
{
	const JoinClauses *join;
	List	   *outputs[2];		/* each table's keys, then the columns that the conditions use */
	ParamExecData *params;
	Search	   *lookups[2];		/* in each table, for a row of the other */
	int			bound_side;		/* for bind_columns: which table's columns to replace, or -1 for both */
} PairProbe;

/* Counts are of the pairs that pass the equalities, and are scaled up where only some of a row's were tested. */
typedef struct Tally
{
	double		pairs;
	double		passing;
	double		tested;			/* unscaled, as is the next */
	double		passed;
} Tally;

static int
first_parameter(const PairProbe *probe, int side)
{
	return side == 0 ? 0 : list_length(probe->outputs[0]);
}

/* A mutator that replaces a table's outputs with their parameters. */
static Node *
bind_columns(Node *node, PairProbe *probe)
{
	ListCell   *cell;

	for (int side = 0; node && side < 2; side++)
		foreach(cell, probe->bound_side != 1 - side ? probe->outputs[side] : NIL)
			if (equal(lfirst(cell), node))
			{
				Param	   *param = makeNode(Param);

				param->paramkind = PARAM_EXEC;
				param->paramid = first_parameter(probe, side) + foreach_current_index(cell);
				param->paramtype = exprType(node);
				param->paramtypmod = exprTypmod(node);
				param->paramcollid = exprCollation(node);
				param->location = -1;
				return (Node *) param;
			}
	return expression_tree_mutator(node, bind_columns, probe);
}

static List *
bound(PairProbe *probe, int side, List *clauses)
{
	probe->bound_side = side;
	return (List *) bind_columns((Node *) clauses, probe);
}

static void
set_parameters(const PairProbe *probe, int side, const Hit *row)
{
	ParamExecData *params = probe->params + first_parameter(probe, side);

	for (int i = 0; i < list_length(probe->outputs[side]); i++)
	{
		params[i].value = row->values[i];
		params[i].isnull = row->nulls[i];
	}
}

typedef struct KeyedRow
{
	uint32		hash;
	const Hit  *hit;
	int			first_partner;	/* for the first table's rows: where the other's rows with this hash are */
	int			partners;
	int			passed;
} KeyedRow;

/* Hashes the keys of one table's sample, leaving out rows with a NULL key. Returns how many remain. */
static int
hash_rows(const PairProbe *probe, int side, List *hits, KeyedRow *rows)
{
	int			keys = list_length(probe->join->equalities);
	FmgrInfo   *functions = palloc(keys * sizeof(FmgrInfo));
	int			count = 0;
	ListCell   *cell;

	for (int key = 0; key < keys; key++)
	{
		RegProcedure hashes[2];

		get_op_hash_functions(list_nth_node(OpExpr, probe->join->equalities, key)->opno, &hashes[0], &hashes[1]);
		fmgr_info(hashes[side], &functions[key]);
	}
	foreach(cell, hits)
	{
		KeyedRow	row = {.hit = lfirst(cell)};
		int			key = 0;

		for (; key < keys && !row.hit->nulls[key]; key++)
		{
			Oid			collation = list_nth_node(OpExpr, probe->join->equalities, key)->inputcollid;

			row.hash = hash_combine(row.hash, DatumGetUInt32(FunctionCall1Coll(&functions[key], collation, row.hit->values[key])));
		}
		if (key == keys)
			rows[count++] = row;
	}
	return count;
}

static int
compare_hashes(const void *a, const void *b)
{
	uint32		left = ((const KeyedRow *) a)->hash;
	uint32		right = ((const KeyedRow *) b)->hash;

	return (left > right) - (left < right);
}

/* The first of the sorted rows whose hash is at least `hash`. */
static int
first_with_hash(const KeyedRow *rows, int count, uint64 hash)
{
	int			low = 0;

	while (low < count)
	{
		int			middle = (low + count) / 2;

		if (rows[middle].hash < hash)
			low = middle + 1;
		else
			count = middle;
	}
	return low;
}

/* Tests pairs of sampled rows. Each round gives every row one more partner, so the count may stop after any round. */
static Tally
test_sampled_pairs(PairProbe *probe, Search *const *samples, double end_ms)
{
	KeyedRow   *left = palloc(list_length(samples[0]->hits) * sizeof(KeyedRow));
	KeyedRow   *right = palloc(list_length(samples[1]->hits) * sizeof(KeyedRow));
	int			right_count = hash_rows(probe, 1, samples[1]->hits, right);
	int			left_count = hash_rows(probe, 0, samples[0]->hits, left);
	Node	   *test = estimate_expression_value(samples[0]->root, (Node *) make_ands_explicit(bound(probe, -1, probe->join->conditions)));
	ExprContext *context = CreateStandaloneExprContext();
	Tally		tally = {0};
	int			rounds = 0;
	int			most_partners = 0;

	fix_opfuncids(test);

	ExprState  *program = ExecInitQual(list_make1(test), NULL);

	context->ecxt_param_exec_vals = probe->params;
	qsort(right, right_count, sizeof(KeyedRow), compare_hashes);
	for (KeyedRow *row = left; row < left + left_count; row++)
	{
		row->first_partner = first_with_hash(right, right_count, row->hash);
		row->partners = first_with_hash(right, right_count, (uint64) row->hash + 1) - row->first_partner;
		most_partners = Max(most_partners, row->partners);
	}
	for (; rounds < most_partners && tally.passed < ENOUGH_PAIRS && (rounds == 0 || !stopwatch_is_past(end_ms)); rounds++)
		for (KeyedRow *row = left; row < left + left_count; row++)
		{
			if (rounds >= row->partners)
				continue;
			CHECK_FOR_INTERRUPTS();
			set_parameters(probe, 0, row->hit);
			set_parameters(probe, 1, right[row->first_partner + (murmurhash32(row - left + 1) / 2 + rounds) % row->partners].hit);

			bool		passes = ExecQualAndReset(program, context);

			row->passed += passes;
			tally.passed += passes;
			tally.tested++;
		}
	for (KeyedRow *row = left; row < left + left_count; row++)
	{
		tally.pairs += row->partners;
		tally.passing += row->passed > 0 ? (double) row->passed * row->partners / Min(rounds, row->partners) : 0;
	}
	FreeExprContext(context, true);
	return tally;
}

/* Looks rows of the other table up in the table on `side`. False if it has no index for that, or time ran out. */
static bool
look_up_rows(PairProbe *probe, int side, Search *const *samples, Tally *tally, double *matched, double end_ms)
{
	Search	   *lookup = probe->lookups[side];
	List	   *rows = samples[1 - side]->hits;
	int			most = Min(list_length(rows), MAX_LOOKUPS);
	Tally		found = {0};
	int			done = 0;
	int			with_partner = 0;
	bool		was_cut = false;
	ListCell   *cell;

	for (; done < most && !stopwatch_is_past(end_ms); done++)
	{
		/* Neighbours in the sample are neighbours in the table, so they are not taken in turn. */
		set_parameters(probe, 1 - side, list_nth(rows, (int) ((int64) done * 7919 % list_length(rows))));
		forget_findings(lookup);
		if (!run_dives(lookup, ENTRIES_PER_LOOKUP, ROWS_PER_LOOKUP, end_ms))
			break;

		const Stratum *entries = &lookup->strata[ALL_ENTRIES];
		double		scale = entries->units / Max(entries->drawn, 1);
		double		passed = lookup->outputs == NIL ? entries->hits : 0;

		foreach(cell, lookup->hits)
			passed += !((Hit *) lfirst(cell))->nulls[0] && DatumGetBool(((Hit *) lfirst(cell))->values[0]);
		found.pairs += entries->hits * scale;
		found.passing += passed * scale;
		found.tested += entries->hits;
		found.passed += passed;
		with_partner += passed > 0;
		was_cut |= entries->units >= ENTRIES_PER_LOOKUP;
	}
	close_search(lookup);
	if (done < Min(most, MIN_LOOKUPS) || done == 0)
		return false;
	/* Without equalities, every row of the table is a possible partner. */
	if (probe->join->equalities == NIL)
		found.tested = found.pairs = done * Max(weigh_evidence(samples[side]).rows, 1);
	/* Lookups that were cut off give only a floor. */
	if (found.tested <= tally->tested || (was_cut && found.passing * tally->pairs < tally->passing * found.pairs))
		return false;
	*tally = found;
	*matched = side == 1 ? Max(with_partner, 0.5) / done : -1;
	return true;
}

static void
search_pairs(Question *question, double end_ms)
{
	PairProbe  *probe = question->state;
	Search	  **samples = question->searches;
	PairCount  *count = question->answer;
	double		matched = -1;

	run_search(samples[0], share_of_time(0.2, end_ms));
	run_search(samples[1], share_of_time(0.25, end_ms));

	Tally		tally = test_sampled_pairs(probe, samples, share_of_time(0.45, end_ms));

	/* The larger table first: a sample of the smaller one covers more of it. */
	int			larger = weigh_evidence(samples[1]).rows >= weigh_evidence(samples[0]).rows;

	if (tally.passed < FEW_PAIRS && !look_up_rows(probe, larger, samples, &tally, &matched, end_ms))
		look_up_rows(probe, 1 - larger, samples, &tally, &matched, end_ms);
	if (tally.tested < MIN_LOOKUPS)
		return;
	*count = (PairCount) {tally.passed > 0 ? Min(tally.passing / tally.pairs, 1) : 0.5 / tally.tested, matched, tally.passed == 0};
	question->tolerance = 0.1 * Min(samples[0]->rel->rows, samples[1]->rel->rows);
	question->is_firm = tally.tested >= FEW_PAIRS;
}

static Search *
make_sample(PlannerInfo *root, const PairProbe *probe, int side)
{
	RelOptInfo *rel = probe->join->rels[side];
	Search	   *search = make_search(root, rel, rel->baserestrictinfo, probe->outputs[side]);

	if (search == NULL)
		return NULL;
	search->wanted_hits = probe->join->equalities ? KEYED_ROWS : UNKEYED_ROWS;
	search->window_rows = search->filters != NIL ? 16 : probe->join->equalities ? 8 : 2;
	search->is_uniform = true;
	search->is_second = side == 1;
	return search;
}

/* With equalities, a lookup finds the rows that pass those, and its output says which pass the conditions too. */
static Search *
make_lookup(PlannerInfo *root, PairProbe *probe, int side)
{
	const JoinClauses *join = probe->join;
	List	   *conditions = bound(probe, 1 - side, join->conditions);
	Search	   *search = make_search(root, join->rels[side], join->rels[side]->baserestrictinfo,
									 join->equalities ? list_make1(make_ands_explicit(conditions)) : NIL);
	ListCell   *cell;

	search->params = probe->params;
	foreach(cell, join->equalities ? bound(probe, 1 - side, join->equalities) : conditions)
		add_filter(search, lfirst(cell));
	return search;
}

PairCount
count_pairs(Probing *probing, PlannerInfo *root, const JoinClauses *join)
{
	PairProbe	probe = {.join = join, .outputs = {list_copy(join->keys[0]), list_copy(join->keys[1])}};
	PairCount	count = {0};
	Question	question = {
		.kind = "pairs", .clauses = list_concat_copy(join->equalities, join->conditions),
		.share = grouping_keys(root) != NIL ? 0.6 : 0.8, .work = search_pairs, .state = &probe,
		.answer = &count, .answer_size = sizeof(count),
	};
	ListCell   *cell;

	foreach(cell, pull_var_clause((Node *) join->conditions, 0))
	{
		int			side = (Index) lfirst_node(Var, cell)->varno == join->rels[1]->relid;

		probe.outputs[side] = list_append_unique(probe.outputs[side], lfirst(cell));
	}
	probe.params = palloc0((list_length(probe.outputs[0]) + list_length(probe.outputs[1])) * sizeof(ParamExecData));
	for (int side = 0; side < 2; side++)
	{
		if ((question.searches[side] = make_sample(root, &probe, side)) == NULL)
			return count;
		probe.lookups[side] = make_lookup(root, &probe, side);
	}
	ask(probing, &question);
	return count;
}
