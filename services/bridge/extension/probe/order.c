/*
 * ORDER BY with LIMIT. The planner takes the rows that pass a filter to be spread evenly along an ordering index, so it
 * expects a scan of that index to stop early. This finds how much of the scan comes before the last wanted row.
 * Without ORDER BY, the same goes for a sequential scan, whose order is that of the pages.
 */
#include "probe/question.h"

#include "access/sysattr.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "nodes/makefuncs.h"
#include "optimizer/cost.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "utils/sortsupport.h"

/* A whole scan that costs less than this does no harm. */
#define HARMLESS_COST 200
/* Nor does missing a better plan than one that costs less than this. */
#define CHEAP_COST 1000
#define MAX_WALKED_ENTRIES 2048
#define WANTED_MATCHES 384
#define WANTED_READ_ROWS 256
#define FEW_MATCHES 5
/* The distance between matches is measured over this many of them. */
#define SPACING_RANKS 8

/* A table of which the statement wants only the first rows. */
typedef struct Limited
{
	Probing    *probing;
	RelOptInfo *rel;
	const Reference *reference; /* or NULL */
	double		wanted;
	double		expected;		/* the share of a scan that the planner expects to read */
	Cost		unordered_cost; /* of the cheapest way to read all the passing rows */
	List	   *late_scans;		/* the scans of partitions whose first rows come late */
	double		late_share;		/* the part of their cost that is paid before those rows */
} Limited;

/* A path whose first rows are dropped by a join with another table. */
typedef struct LatePath
{
	const Path *path;
	const RelOptInfo *rel;
	const RelOptInfo *other;
	double		share;
} LatePath;

typedef struct OrderProbe
{
	List	   *keys;			/* the leading expressions of the order */
	SortSupport orders;
	Oid		   *operators;
	const IndexPath *walked;	/* the path to walk, if it is one scan that may be searched */
	bool		is_merged;		/* the scans of all partitions are read up to their first rows before any is returned */
	double		wanted;			/* rows that pass the probed filters */
	double		expected;		/* the share of the scan that the planner expects to read */
} OrderProbe;

static int
compare_hits(const void *a, const void *b, void *argument)
{
	const Hit  *left = *(Hit *const *) a;
	const Hit  *right = *(Hit *const *) b;
	const OrderProbe *probe = argument;
	int			order = 0;

	for (int key = 0; order == 0 && key < list_length(probe->keys); key++)
		order = ApplySortComparator(left->values[key], left->nulls[key], right->values[key], right->nulls[key],
									&probe->orders[key]);
	return order;
}

/* Walks the start of the index as the scan would. Returns the entries up to the last wanted row, or minus those walked. */
static double
walk_index(Search *search, const OrderProbe *probe, double end_ms)
{
	Dive	   *dive = make_dive(probe->walked->indexinfo, probe->walked->indexclauses);
	Entries		entries = {0};
	double		scanned = probe->walked->indexselectivity * probe->walked->indexinfo->rel->tuples;
	int			most = (int) Min(Max(3 * probe->expected * scanned, 256), MAX_WALKED_ENTRIES);
	int			walked = 0;

	if (dive == NULL)
		return 0;

	ScanDirection direction = ScanDirectionIsBackward(probe->walked->indexscandir) ? BackwardScanDirection : ForwardScanDirection;
	bool		is_whole = list_entries(search, search->leaves, dive, direction, most, &entries, end_ms);

	while (walked < entries.length && search->strata[FIRST_ENTRIES].hits < probe->wanted && !stopwatch_is_past(end_ms))
		read_entry(search, &entries.items[walked++], FIRST_ENTRIES);

	bool		is_done = search->strata[FIRST_ENTRIES].hits >= probe->wanted || (is_whole && walked == entries.length);

	forget_findings(search);
	return is_done ? Max(walked, 1) : -walked;
}

/* The share of `read_rows`, a sample of all rows that the scan reads, that comes before the match. Ties count half. */
static double
position_of(const Search *read_rows, OrderProbe *probe, Hit *match)
{
	double		before = 0;
	ListCell   *cell;

	foreach(cell, read_rows->hits)
	{
		int			order = compare_hits(&lfirst(cell), &match, probe);

		before += order < 0 ? 1 : order == 0 ? 0.5 : 0;
	}
	return before / list_length(read_rows->hits);
}

/*
 * Places the last wanted match among that sample. Where the matches are only a sample, the true one may come
 * earlier, so what chance could explain is taken off.
 */
static double
locate_matches(Search *matches, Search *read_rows, OrderProbe *probe, double end_ms)
{
	run_search(matches, share_of_time(0.55, end_ms));

	Evidence	evidence = weigh_evidence(matches);
	int			found = list_length(matches->hits);

	if (evidence.rows_read > 0 && evidence.resolution == 0 && found < probe->wanted)
		return 1;
	if (evidence.rows_read == 0 || found == 0)
		return 0;
	run_search(read_rows, share_of_time(0.8, end_ms));
	if (list_length(read_rows->hits) < 2 * SPACING_RANKS)
		return 0;

	Hit		  **sorted = palloc(found * sizeof(Hit *));

	for (int i = 0; i < found; i++)
		sorted[i] = list_nth(matches->hits, i);
	qsort_arg(sorted, found, sizeof(Hit *), compare_hits, probe);

	double		rank = probe->wanted * found / Max(evidence.rows, found);
	int			nearest = (int) Min(ceil(rank), found) - 1;
	int			later = Min(nearest + SPACING_RANKS, found - 1);
	double		position = position_of(read_rows, probe, sorted[nearest]);
	double		spacing = later > nearest ? (position_of(read_rows, probe, sorted[later]) - position) / (later - nearest) :
		1.0 / found;
	double		doubt = evidence.resolution == 0 ? 0 : (nearest + 1 - rank + 3 * sqrt(nearest + 1)) * spacing;

	return position - doubt - 2 * sqrt(position * (1 - position) / list_length(read_rows->hits)) - 1.0 / list_length(read_rows->hits);
}

/* The share of the pages that are in partitions without a match, where chance would hardly explain that. */
static double
share_without_matches(const Search *matches)
{
	Evidence	evidence = weigh_evidence(matches);
	double		share = 0;

	for (const Leaf *leaf = matches->leaves; evidence.rows_read > 0 && leaf < matches->leaves + matches->leaf_count; leaf++)
		if (scale_hits(matches, leaf->hits) == 0 &&
			(evidence.resolution == 0 || leaf->pages / matches->pages * list_length(matches->hits) >= FEW_MATCHES))
			share += leaf->pages / matches->pages;
	return share;
}

/* The answer is the share of the scan that comes before the last wanted row, or 0 if the planner's is as good. */
static void
search_order(Question *question, double end_ms)
{
	OrderProbe *probe = question->state;
	double	   *share = question->answer;
	double		walked = probe->walked ? walk_index(question->searches[0], probe, share_of_time(0.3, end_ms)) : 0;
	double		scanned = probe->walked ? Max(probe->walked->indexselectivity * probe->walked->indexinfo->rel->tuples, 1) : 1;

	question->tolerance = Max(fabs(walked), 0.001 * question->searches[0]->tuples);
	if (walked > 0)
		*share = Min(walked / scanned, 1);
	else
	{
		for (int key = 0; key < list_length(probe->keys); key++)
		{
			probe->orders[key].ssup_cxt = CurrentMemoryContext;
			PrepareSortSupportFromOrderingOp(probe->operators[key], &probe->orders[key]);
		}

		double		located = locate_matches(question->searches[0], question->searches[1], probe, end_ms);
		double		unmatched = probe->is_merged ? share_without_matches(question->searches[0]) : 0;
		double		least = Max(Max(located, unmatched), -walked / scanned);

		*share = least > probe->expected ? Min(least, 1) : 0;
	}
	question->is_firm = *share > 0 || (is_thorough(question->searches[0]) && !stopwatch_has_waited());
}

/* Finds the table's expressions for the leading keys that the path shares with the statement's order. */
static void
find_keys(PlannerInfo *root, const RelOptInfo *rel, const Path *path, OrderProbe *probe)
{
	ListCell   *wanted;
	ListCell   *given;
	ListCell   *cell;

	probe->orders = palloc0((list_length(path->pathkeys) + 1) * sizeof(SortSupportData));
	probe->operators = palloc((list_length(path->pathkeys) + 1) * sizeof(Oid));
	if (path->pathtype == T_SeqScan)
	{
		probe->keys = list_make1(makeVar(rel->relid, SelfItemPointerAttributeNumber, TIDOID, -1, InvalidOid, 0));
		probe->operators[0] = TIDLessOperator;
	}
	forboth(wanted, root->query_pathkeys, given, path->pathkeys)
	{
		const PathKey *key = lfirst(given);
		int			count = list_length(probe->keys);

		foreach(cell, lfirst(wanted) == key ? key->pk_eclass->ec_members : NIL)
		{
			const EquivalenceMember *member = lfirst(cell);
			Oid			operator = get_opfamily_member(key->pk_opfamily, member->em_datatype, member->em_datatype,
													   direction_of_key(key));

			if (!bms_equal(member->em_relids, rel->relids) || !is_safe_expression((Node *) member->em_expr) ||
				!OidIsValid(operator) || !is_safe_function(get_opcode(operator)))
				continue;
			probe->keys = lappend(probe->keys, member->em_expr);
			probe->operators[count] = operator;
			probe->orders[count].ssup_collation = key->pk_eclass->ec_collation;
			probe->orders[count].ssup_nulls_first = key->pk_nulls_first;
			break;
		}
		if (list_length(probe->keys) == count)
			return;
	}
}

/* Whether the scan tests rows that its index has not ruled out. */
static bool
has_filter(const IndexPath *path)
{
	ListCell   *cell;

	foreach(cell, path->indexinfo->indrestrictinfo)
		if (!lfirst_node(RestrictInfo, cell)->pseudoconstant && !is_redundant_with_indexclauses(lfirst(cell), path->indexclauses))
			return true;
	return false;
}

/* Adds the ordered index scans that the path is, or appends, if they read rows that the statement drops. */
static List *
add_filtered_scans(const Limited *limited, List *scans, Path *path)
{
	ListCell   *cell;

	if (IsA(path, IndexPath) && path->pathkeys != NIL && ((IndexPath *) path)->indexorderbys == NIL &&
		(limited->reference || has_filter((IndexPath *) path)) && is_safe_index(((IndexPath *) path)->indexinfo))
		return lappend(scans, path);
	foreach(cell, IsA(path, AppendPath) ? ((AppendPath *) path)->subpaths :
			IsA(path, MergeAppendPath) ? ((MergeAppendPath *) path)->subpaths : NIL)
		scans = add_filtered_scans(limited, scans, lfirst(cell));
	return scans;
}

/* A search for the rows that the scan reads: those that its index neither rules out nor leaves out. NULL if unsafe. */
static Search *
search_scanned_rows(const Search *table, const IndexPath *scan)
{
	const IndexOptInfo *index = scan->indexinfo;
	List	   *applied = NIL;
	ListCell   *cell;
	ListCell   *condition;

	foreach(cell, table->rel->baserestrictinfo)
	{
		Node	   *clause = in_columns_of(table, index->rel, (Node *) lfirst_node(RestrictInfo, cell)->clause);

		foreach(condition, scan->indexclauses)
			if (equal(lfirst_node(IndexClause, condition)->rinfo->clause, clause))
				applied = list_append_unique_ptr(applied, lfirst(cell));
	}

	Search	   *search = make_search(table->root, table->rel, applied, table->outputs);

	if (search == NULL || !search->has_all_filters || list_length(applied) < list_length(scan->indexclauses) ||
		(index->indpred != NIL && (index->rel != table->rel || !is_safe_expression((Node *) index->indpred))))
		return NULL;
	foreach(cell, index->indpred)
		add_filter(search, lfirst(cell));
	return search;
}

/* A search for the rows that the statement keeps, given one for those that pass the table's own filters; or NULL. */
static Search *
search_kept_rows(const Limited *limited, Search *table, OrderProbe *probe)
{
	const Reference *reference = limited->reference;

	/* The other table's rows have the first key too, so they themselves can be placed along the scan. */
	if (reference && reference->shares_order)
	{
		if (exprType(linitial(probe->keys)) != exprType((Node *) reference->key))
			return NULL;
		probe->keys = table->outputs = list_make1(linitial(probe->keys));
		probe->walked = NULL;
		probe->is_merged = false;
		probe->wanted *= Min(reference->rel->rows / Max(reference->rows, 1), 1);
		return make_search(table->root, reference->rel, reference->rel->baserestrictinfo, list_make1(reference->key));
	}

	Expr	   *referenced = reference ? filter_for_reference(limited->probing, reference) : NULL;

	if (referenced)
		add_filter(table, referenced);
	return table;
}

/* The share of the path's scans that comes before the last wanted row, or 0. `scan` is NULL for a sequential scan. */
static double
ask_share(const Limited *limited, const Path *path, const IndexPath *scan)
{
	PlannerInfo *root = limited->probing->root;
	RelOptInfo *rel = limited->rel;
	double		share = 0;
	OrderProbe	probe = {
		.walked = (Path *) scan == path ? scan : NULL, .is_merged = IsA(path, MergeAppendPath),
		.wanted = limited->wanted, .expected = limited->expected,
	};

	find_keys(root, rel, path, &probe);

	Search	   *table = probe.keys != NIL ? make_search(root, rel, rel->baserestrictinfo, probe.keys) : NULL;
	Search	   *matches = table ? search_kept_rows(limited, table, &probe) : NULL;
	Search	   *read_rows = matches == NULL || matches->filters == NIL ? NULL :
		scan ? search_scanned_rows(table, scan) : make_search(root, rel, NIL, probe.keys);

	if (read_rows == NULL)
		return 0;
	matches->wanted_hits = WANTED_MATCHES;
	read_rows->wanted_hits = WANTED_READ_ROWS;
	read_rows->window_rows = read_rows->filters == NIL ? 2 : 8;
	matches->is_uniform = read_rows->is_uniform = read_rows->is_second = true;

	List	   *numbers = list_make3_oid(scan ? scan->indexinfo->indexoid : InvalidOid, (Oid) Min(probe.wanted, PG_INT32_MAX),
										 probe.is_merged);

	for (int key = 0; key < list_length(probe.keys); key++)
		numbers = lappend_oid(lappend_oid(numbers, probe.operators[key]), probe.orders[key].ssup_nulls_first);

	Question	question = {
		.kind = "order", .numbers = numbers, .searches = {matches, read_rows}, .share = 1, .work = search_order,
		.state = &probe, .answer = &share, .answer_size = sizeof(share),
	};

	ask(limited->probing, &question);
	/* A filter that could not be probed can only make the scan longer. */
	return matches->has_all_filters || share > limited->expected ? share : 0;
}

/* Whether the path yields rows in the wanted order, and a wrong guess at how soon it stops could decide the plan. */
static bool
is_worth_probing(const Limited *limited, const Path *path, bool is_partial)
{
	List	   *wanted = limited->probing->root->query_pathkeys;
	Cost		expected_cost = path->startup_cost + limited->expected * (path->total_cost - path->startup_cost);

	if (wanted == NIL ? path->pathtype != T_SeqScan || is_partial :
		path->pathkeys == NIL || linitial(path->pathkeys) != linitial(wanted))
		return false;
	return path->param_info == NULL && path->total_cost >= Max(HARMLESS_COST, is_partial ? 0 : 1.2 * limited->unordered_cost) &&
		(limited->unordered_cost >= CHEAP_COST || expected_cost <= 2 * limited->unordered_cost);
}

/* Corrects the cost of one path's first rows. */
static void
correct_path(Limited *limited, Path *path, bool is_partial)
{
	PlannerInfo *root = limited->probing->root;
	bool		is_only_table = bms_membership(root->all_baserels) == BMS_SINGLETON;
	bool		is_sequential = path->pathtype == T_SeqScan;
	double		expected = limited->expected;
	Cost		run_cost = path->total_cost - path->startup_cost;
	Cost		scans_cost = is_sequential ? run_cost : 0;
	IndexPath  *largest = NULL;
	ListCell   *cell;

	if (!is_worth_probing(limited, path, is_partial))
		return;

	List	   *scans = add_filtered_scans(limited, NIL, path);

	foreach(cell, scans)
	{
		IndexPath  *scan = lfirst(cell);

		scans_cost += scan->path.total_cost - scan->path.startup_cost;
		if (largest == NULL || scan->path.total_cost > largest->path.total_cost)
			largest = scan;
	}

	double		share = largest || is_sequential ? ask_share(limited, path, largest) : 0;

	if (share > 2 * expected)
	{
		limited->late_share = (share - expected) / (1 - expected);
		path->startup_cost += Min(scans_cost, run_cost) * limited->late_share;
		if (limited->reference && limited->reference->root == root)
		{
			LatePath   *late = palloc(sizeof(LatePath));

			*late = (LatePath) {path, limited->rel, limited->reference->rel, limited->late_share};
			limited->probing->late_paths = lappend(limited->probing->late_paths, late);
		}
		if ((Path *) largest != path)
			limited->late_scans = list_concat_unique_ptr(limited->late_scans, scans);
	}
	/* Above a join the scan may be read to its end, and a sequential one may start in the middle. Their costs stay. */
	else if (share > 0 && share < expected / 2 && is_only_table && !is_partial && !is_sequential)
		path->total_cost = path->startup_cost + run_cost * share / expected;
	else
		return;
	if (is_partial)
		return;
	limited->probing->counts++;
	note_probe(root, limited->rel, "%s scan would read %.2g%% of its rows, not %.2g%%", is_sequential ? "a sequential" : "an ordered",
			   Min(100 * share, 99), Min(100 * expected, 99));
}

/* The rows of its joins after which the block stops, or 0 if it reads them all. EXISTS stops after one. */
static double
wanted_rows(const PlannerInfo *root)
{
	const Query *query = root->parse;
	bool		reads_all = query->hasAggs || query->hasWindowFuncs || query->hasTargetSRFs || root->hasHavingQual ||
		query->groupClause || query->groupingSets || query->distinctClause;

	return root->limit_tuples > 0 ? root->limit_tuples : root->tuple_fraction == 1 && !reads_all;
}

static int
compare_total_costs(const ListCell *a, const ListCell *b)
{
	return compare_path_costs(lfirst(a), lfirst(b), TOTAL_COST);
}

void
probe_ordered_paths(Probing *probing, RelOptInfo *rel)
{
	PlannerInfo *root = probing->root;
	Limited		limited = {probing, rel, .wanted = wanted_rows(root), .unordered_cost = -1};
	ListCell   *cell;

	if (limited.wanted == 0 || !uses_source("order") || rel->reloptkind != RELOPT_BASEREL || !may_probe(root, rel))
		return;
	limited.reference = find_reference(probing, rel);
	if (rel->baserestrictinfo == NIL && limited.reference == NULL)
		return;

	double		passing = limited.reference ? limited.reference->rows : rel->rows;

	limited.expected = Min(limited.wanted / Max(passing, 1), 1);
	foreach(cell, rel->pathlist)
	{
		const Path *path = lfirst(cell);
		/* A lookup by the other table's keys is run once for each of them. */
		bool		is_lookup = limited.reference && path->param_info &&
			bms_equal(PATH_REQ_OUTER(path), limited.reference->rel->relids);
		Cost		cost = path->total_cost * (is_lookup ? limited.reference->rel->rows : 1);

		if ((is_lookup || path->param_info == NULL) && (limited.unordered_cost < 0 || cost < limited.unordered_cost))
			limited.unordered_cost = cost;
	}
	foreach(cell, rel->pathlist)
		correct_path(&limited, lfirst(cell), false);
	foreach(cell, rel->partial_pathlist)
		correct_path(&limited, lfirst(cell), true);
	/* If the table is all that the block reads, the planner builds its Appends again from the partitions' scans. */
	foreach(cell, limited.late_scans)
	{
		Path	   *scan = lfirst(cell);

		scan->startup_cost += (scan->total_cost - scan->startup_cost) * limited.late_share;
	}
	/* The planner keeps them in this order. */
	list_sort(rel->pathlist, compare_total_costs);
}

/* The work that the join with the other table does before its first row, if `path` is driven by the late one; or -1. */
static Cost
late_work(const Path *path, const LatePath *late)
{
	if (path == late->path && path->parent == late->rel)
		return 0;

	const Path *outer = IsA(path, NestPath) || IsA(path, MergePath) ? ((const JoinPath *) path)->outerjoinpath :
		IsA(path, GatherMergePath) ? ((const GatherMergePath *) path)->subpath : NULL;
	Cost		below = outer && path->pathkeys != NIL ? late_work(outer, late) : -1;

	if (below == 0 && bms_is_subset(late->other->relids, path->parent->relids))
		return late->share * (path->total_cost - path->startup_cost);
	return below;
}

void
correct_ordered_joins(const Probing *probing, RelOptInfo *join)
{
	ListCell   *cell;
	ListCell   *late;

	foreach(cell, probing->late_paths ? list_concat_copy(join->pathlist, join->partial_pathlist) : NIL)
		foreach(late, probing->late_paths)
		{
			Path	   *path = lfirst(cell);
			Cost		work = late_work(path, lfirst(late));

			if (work > 0)
				path->startup_cost = Min(path->startup_cost + work, path->total_cost);
		}
}
