/* Writes a block as a Query of services/query/query.ts. */
#include "describe/request.h"
#include "describe/table_state.h"
#include "support/settings.h"

#include "access/xlog.h"
#include "commands/dbcommands.h"
#include "optimizer/appendinfo.h"
#include "utils/fmgroids.h"

/* Pairing bounds is quadratic. */
#define MAX_PAIRED_FILTERS 64

/* The expression that `clause` bounds from above or below, or NULL. */
static Node *
bounded_expression(const RestrictInfo *clause)
{
	const OpExpr *test = (const OpExpr *) clause->clause;

	if (!is_opclause(test) || list_length(test->args) != 2)
		return NULL;

	RegProcedure estimator = get_oprrest(test->opno);

	if (estimator != F_SCALARLTSEL && estimator != F_SCALARLESEL &&
		estimator != F_SCALARGTSEL && estimator != F_SCALARGESEL)
		return NULL;
	return bms_is_empty(clause->left_relids) ? lsecond(test->args) : linitial(test->args);
}

/*
 * The daemon multiplies selectivities, but the two ends of a range are not independent. So a later bound carries
 * its selectivity given the earlier ones, and the product is PostgreSQL's figure for the range.
 */
static Selectivity
filter_selectivity(PlannerInfo *root, List *filters, int position)
{
	RestrictInfo *filter = list_nth(filters, position);
	Node	   *bounded = position > 0 && position < MAX_PAIRED_FILTERS ? bounded_expression(filter) : NULL;
	List	   *bounds = NIL;

	for (int i = 0; bounded && i < position; i++)
		if (equal(bounded, bounded_expression(list_nth(filters, i))))
			bounds = lappend(bounds, list_nth(filters, i));
	if (bounds == NIL)
		return clause_selectivity(root, (Node *) filter, 0, JOIN_INNER, NULL);

	Selectivity before = clauselist_selectivity(root, bounds, 0, JOIN_INNER, NULL);

	return before > 0 ? clauselist_selectivity(root, lappend(bounds, filter), 0, JOIN_INNER, NULL) / before : 1;
}

/*
 * Swaps each translated filter for the child's own, whose selectivity the planner has cached. Estimating it again
 * would call a user's stable function once more than PostgreSQL does.
 */
static List *
with_cached_selectivities(const RelOptInfo *child, List *filters)
{
	ListCell   *cell;
	ListCell   *own;

	foreach(cell, filters)
	{
		RestrictInfo *filter = lfirst(cell);

		CHECK_FOR_INTERRUPTS();
		foreach(own, child->baserestrictinfo)
			if (equal(lfirst_node(RestrictInfo, own)->clause, filter->clause))
				lfirst(cell) = lfirst(own);
		if (lfirst(cell) == filter && may_run_user_code((Node *) filter->clause))
			filter->norm_selec = Min(1, child->rows / child->tuples);
	}
	return filters;
}

/*
 * Autovacuum never analyzes a partitioned table, so PostgreSQL judges filters by its partitions' statistics. An opaque
 * filter, which only PostgreSQL can judge, is put to the largest of them.
 */
static List *
as_filters_of_largest_child(PlannerInfo *root, const RelOptInfo *rel, List *filters)
{
	AppendRelInfo *largest = NULL;
	double		most = 0;
	ListCell   *cell;

	foreach(cell, root->append_rel_list)
	{
		AppendRelInfo *link = lfirst(cell);
		RelOptInfo *child = root->simple_rel_array[link->child_relid];

		if (link->parent_relid == rel->relid && child && child->rows > 0 && child->tuples > most)
		{
			largest = link;
			most = child->tuples;
		}
	}
	if (largest == NULL)
		return filters;

	const RelOptInfo *child = root->simple_rel_array[largest->child_relid];

	filters = (List *) adjust_appendrel_attrs(root, (Node *) filters, 1, &largest);
	return as_filters_of_largest_child(root, child, with_cached_selectivities(child, filters));
}

/* Writes the key filters. Returns whether the daemon can judge any of them. */
static bool
write_filters(StringInfo out, QueryBlock *block, const Table *table)
{
	List	   *filters = table->rel->baserestrictinfo;
	List	   *stored_filters = NIL;
	bool		judgeable = false;
	ListCell   *cell;

	write_literal(out, ",\"filters\":[");
	foreach(cell, filters)
	{
		RestrictInfo *filter = lfirst(cell);

		if (!is_sent_filter(filter))
			continue;
		write_separator(out);
		write_literal(out, "{\"predicate\":");

		int			start = out->len;
		bool		is_opaque = !write_predicate(out, block, (Node *) filter->clause);

		if (is_opaque)
		{
			truncate_to(out, start);
			write_literal(out, "{\"kind\":\"opaque\"}");
			write_clause_sql(out, block, (Node *) filter->clause);
			if (stored_filters == NIL)
				stored_filters = as_filters_of_largest_child(block->root, table->rel, filters);
		}
		judgeable |= !is_opaque || settings.send_sql;
		write_selectivity(out, filter_selectivity(block->root, is_opaque ? stored_filters : filters,
												  foreach_current_index(cell)));
		write_literal(out, "}");
	}
	write_literal(out, "]");
	return judgeable;
}

/* Writes the key columns. Those in `with_skew` also say how their values are spread. */
static void
write_columns(StringInfo out, const Table *table, const Bitmapset *with_skew)
{
	write_literal(out, ",\"columns\":[");
	for (int column = -1; (column = bms_next_member(table->columns, column)) >= 0;)
	{
		write_separator(out);
		write_literal(out, "{\"name\":");
		write_string(out, get_attname(table->rte->relid, column, true));
		write_literal(out, ",\"number\":");
		write_number(out, column);
		write_literal(out, ",\"typeOid\":");
		write_number(out, get_atttype(table->rte->relid, column));
		if (bms_is_member(column, with_skew))
			write_skew(out, table, column);
		write_literal(out, "}");
	}
	write_literal(out, "]");
}

/* Writes one element of tables. Returns whether the daemon can judge any of its filters. */
static bool
write_table(StringInfo out, QueryBlock *block, Table *table)
{
	Oid			oid = table->rte->relid;
	Leaves		leaves = {NIL, NIL};

	/* So far only the joins have named columns. */
	Bitmapset  *join_columns = block->with_state ? bms_copy(table->columns) : NULL;

	measure_leaves(block->root, table->rel, table, &leaves);
	write_separator(out);
	write_literal(out, "{\"alias\":");
	write_string(out, table->alias);
	write_literal(out, ",\"schema\":");
	write_string(out, get_namespace_name(get_rel_namespace(oid)));
	write_literal(out, ",\"name\":");
	write_string(out, get_rel_name(oid));
	write_literal(out, ",\"oid\":");
	write_number(out, oid);
	write_literal(out, ",\"tuples\":");
	write_number(out, table->tuples);
	write_literal(out, ",\"rows\":");
	write_number(out, table->rel->rows);

	bool		judgeable = write_filters(out, block, table);

	write_columns(out, table, join_columns);
	if (block->with_state)
		write_storage(out, block->root, &leaves);
	write_literal(out, "}");
	return judgeable;
}

bool
write_request(StringInfo out, QueryBlock *block)
{
	write_literal(out, "{\"database\":{\"name\":");
	write_string(out, get_database_name(MyDatabaseId));
	appendStringInfo(out, ",\"system\":\"" UINT64_FORMAT "\"}", GetSystemIdentifier());

	/* Joins come first, so that each table can list the columns that they name. */
	bool		judgeable = write_joins(out, block);

	write_literal(out, ",\"tables\":[");
	for (int i = 0; i < block->table_count; i++)
		judgeable |= write_table(out, block, &block->tables[i]);
	write_literal(out, "]}");
	return judgeable;
}
