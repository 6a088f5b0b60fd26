/* Counts the rows that pass a table's filters, all tested together, where the daemon's count cannot be relied on. */
#include "probe/question.h"

#define MAX_COUNTED_INDEXES 4
/* Beyond this many partitions, the count is spread over them as PostgreSQL's own is. */
#define MAX_SPREAD_LEAVES 256
/* The share of a count that later writes may have changed before it is probed again. */
#define TOLERATED_SHARE 0.2
/* A sample replaces the size of a whole table only if that is off by this factor. */
#define SIZE_ERROR 1.5
/* Of a table's time. Without a filter, a few windows are enough. */
#define SHARE_FOR_SIZE 0.3

/* The rows that pass the conditions of one index, as a probe found them. */
typedef struct IndexEvidence
{
	Oid			index;
	int			clauses;
	double		rows;
	bool		is_read;
	bool		is_ceiling;		/* none was seen */
} IndexEvidence;

typedef struct RowsAnswer
{
	Evidence	evidence;
	IndexEvidence indexes[MAX_COUNTED_INDEXES];
	float		leaf_rows[FLEXIBLE_ARRAY_MEMBER];
} RowsAnswer;

static void
search_rows(Question *question, double end_ms)
{
	run_search(question->searches[0], end_ms);
}

/* A dive that ran to its end gives the figure. Otherwise a sample of the whole table does, if there was one. */
static void
record_indexes(const Search *search, RowsAnswer *answer)
{
	IndexEvidence *next = answer->indexes;
	ListCell   *cell;

	foreach(cell, search->leaves[0].dives)
	{
		const Dive *dive = lfirst(cell);
		double		sampled = Max(scale_hits(search, dive->hits), dive->entries);

		if (next == answer->indexes + MAX_COUNTED_INDEXES)
			return;
		if (dive->is_complete)
			*next++ = (IndexEvidence) {dive->index->indexoid, list_length(dive->clauses), dive->entries, true};
		else if (!search->leaves[0].is_settled && dive->index->indpred == NIL)
			*next++ = (IndexEvidence) {
				dive->index->indexoid, list_length(dive->clauses),
				Max(sampled, answer->evidence.resolution), false, sampled == 0
			};
	}
}

static void
record_rows(Question *question)
{
	const Search *search = question->searches[0];
	RowsAnswer *answer = question->answer;
	const Evidence *evidence = &answer->evidence;

	answer->evidence = weigh_evidence(search);
	question->tolerance = TOLERATED_SHARE * Max(evidence->rows, evidence->resolution);
	question->is_firm = is_thorough(search);
	if (search->leaf_count == 1 && evidence->rows_read > 0)
		record_indexes(search, answer);
	for (int i = 0; search->leaf_count <= MAX_SPREAD_LEAVES && i < search->leaf_count; i++)
		answer->leaf_rows[i] = scale_hits(search, search->leaves[i].hits);
}

static RowsAnswer *
ask_rows(Probing *probing, Search *search, double share)
{
	size_t		size = offsetof(RowsAnswer, leaf_rows) + Min(search->leaf_count, MAX_SPREAD_LEAVES) * sizeof(float);
	Question	question = {
		.kind = "rows", .searches = {search}, .share = share, .work = search_rows, .finish = record_rows,
		.answer = palloc0(size), .answer_size = size,
	};

	ask(probing, &question);
	return ((RowsAnswer *) question.answer)->evidence.rows_read > 0 ? question.answer : NULL;
}

/*
 * Returns PostgreSQL's selectivity for the filters that the search leaves out, and says whether it has only guessed at
 * any of the others. Both come from the largest leaf, for which it has worked them out already.
 */
static Selectivity
inspect_filters(const Search *search, bool *is_guess)
{
	List	   *left_out = NIL;
	ListCell   *cell;

	*is_guess = false;
	foreach(cell, largest_leaf(search)->rel->baserestrictinfo)
	{
		RestrictInfo *filter = lfirst(cell);

		if (filter->pseudoconstant)
			continue;
		if (!search->has_all_filters && !is_safe_expression((Node *) filter->clause))
			left_out = lappend(left_out, filter);
		else
			*is_guess = *is_guess || is_guessed(search->root, filter);
	}
	return Max(clauselist_selectivity(search->root, left_out, 0, JOIN_INNER, NULL), 1e-10);
}

double
count_rows(Probing *probing, PlannerInfo *root, RelOptInfo *rel, List *clauses, double prior)
{
	Search	   *search = make_search(root, rel, rel->baserestrictinfo, NIL);
	bool		is_guess;
	ListCell   *cell;

	if (search == NULL)
		return -1;
	foreach(cell, clauses)
		add_filter(search, lfirst(cell));

	const RowsAnswer *answer = ask_rows(probing, search, 0.5);
	Selectivity rest = inspect_filters(search, &is_guess);

	return answer ? judge_rows(&answer->evidence, prior / rest, true) * rest : -1;
}

double
count_all_rows(Probing *probing, PlannerInfo *root, RelOptInfo *rel)
{
	Search	   *search = make_search(root, rel, NIL, NIL);
	const RowsAnswer *answer = search ? ask_rows(probing, search, SHARE_FOR_SIZE) : NULL;

	return answer ? answer->evidence.rows : -1;
}

const IndexCount *
find_index_count(const Probing *probing, const IndexOptInfo *index)
{
	ListCell   *cell;

	foreach(cell, probing->index_counts)
		if (((IndexCount *) lfirst(cell))->index == index)
			return lfirst(cell);
	return NULL;
}

/* Keeps the indexes' counts for apply/index_cost.c. Where none was seen, statistics that say fewer stand. */
static void
keep_index_counts(Probing *probing, const Search *search, const RowsAnswer *answer, bool is_guess)
{
	ListCell   *cell;

	for (const IndexEvidence *found = answer->indexes; found < answer->indexes + MAX_COUNTED_INDEXES; found++)
		foreach(cell, search->leaves[0].rel->indexlist)
			if (((IndexOptInfo *) lfirst(cell))->indexoid == found->index && (is_guess || !found->is_ceiling))
			{
				IndexCount *count = palloc(sizeof(IndexCount));

				*count = (IndexCount) {lfirst(cell), found->clauses, found->rows, found->is_read};
				probing->index_counts = lappend(probing->index_counts, count);
			}
}

/*
 * Moves the partitions' rows to where the hits were. Their sum stays PostgreSQL's, since all are later scaled by one
 * factor. The fewer the hits, the more of PostgreSQL's own spread remains.
 */
static void
spread_over_leaves(const Search *search, const RowsAnswer *answer)
{
	const Evidence *evidence = &answer->evidence;
	double		kept = isinf(evidence->weight) ? 0 : 3 / (3 + evidence->weight);

	if (search->leaf_count > MAX_SPREAD_LEAVES || evidence->rows == 0 || search->leaves[0].rel == search->rel)
		return;
	for (int i = 0; i < search->leaf_count; i++)
	{
		RelOptInfo *leaf = search->leaves[i].rel;

		leaf->rows = Max(kept * leaf->rows + (1 - kept) * search->rel->rows * answer->leaf_rows[i] / evidence->rows,
						 1e-9);
	}
}

/* Whether the daemon's count for this table, or its silence, leaves room for a probe. */
static bool
needs_probe(const QueryBlock *block, int position)
{
	const Reply *reply = &block->reply;
	const RelOptInfo *rel = block->tables[position].rel;
	TableSet	table = table_bit(position);

	if (position >= block->sent_count)
		return rel->rtekind == RTE_RELATION && rel->baserestrictinfo != NIL && find_count(reply, table) != NULL;
	/* The planner scales the rows per page that ANALYZE found, so a queue that was drained then stays empty to it. */
	if (rel->baserestrictinfo == NIL)
		return (reply->stale & table) || rel->tuples < rel->pages;
	return probe_mode == PROBES_FORCED || ((reply->unjudged | reply->stale | reply->doubtful) & table) ||
		find_count(reply, table) == NULL;
}

/* Gives the table a count from a probe. False if there is nothing to probe, or the probe tells nothing. */
static bool
probe_table(Probing *probing, QueryBlock *block, int position, double share)
{
	RelOptInfo *rel = block->tables[position].rel;
	Search	   *search = make_search(block->root, rel, rel->baserestrictinfo, NIL);
	const RowsAnswer *answer = search && (search->filters != NIL || search->has_all_filters) ? ask_rows(probing, search, share) : NULL;
	bool		is_guess;

	if (answer == NULL)
		return false;

	const Evidence *evidence = &answer->evidence;
	Selectivity rest = inspect_filters(search, &is_guess);
	double		counted = rows_of(block, table_bit(position));
	double		prior = counted >= 0 ? counted : rel->rows;
	double		rows = judge_rows(evidence, prior / rest, is_guess) * rest;

	if (search->filters == NIL && rows < SIZE_ERROR * prior && prior < SIZE_ERROR * rows)
		return false;
	/* Scans are costed, and distinct values bounded, by the table's size. */
	if (search->leaves[0].rel == rel)
		rel->tuples = Max(rel->tuples, rint(rows));
	set_count(block, table_bit(position), rows, SOURCE_PROBE);
	keep_index_counts(probing, search, answer, is_guess);
	spread_over_leaves(search, answer);
	note_probe(block->root, rel, "%.0f row%s, from %s%s", clamp_row_est(rows), clamp_row_est(rows) == 1 ? "" : "s",
			   evidence->used_index ? "an index" : psprintf("a sample of %.0f", evidence->rows_read),
			   search->has_all_filters ? "" : ", with PostgreSQL's share for a filter that cannot be probed");
	return true;
}

TableSet
probe_filters(Probing *probing, QueryBlock *block, double share)
{
	TableSet	probed = 0;

	for (int i = 0; i < block->table_count; i++)
		if (needs_probe(block, i) && probe_table(probing, block, i, share))
			probed |= table_bit(i);
	return probed;
}
