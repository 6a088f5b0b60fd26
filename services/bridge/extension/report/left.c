/*
 * Tells EXPLAIN which of a block's tables have changed since training, and which estimates stayed PostgreSQL's.
 * It names only tables that were sent to the daemon, which the role may read, and never a constant.
 */
#include "describe/table_state.h"
#include "report/report.h"

#include "access/sysattr.h"
#include "port/pg_bitutils.h"

/* "orders o", or "orders" if that is its alias too. */
static const char *
name_of(const Table *table)
{
	const char *name = get_rel_name(table->rte->relid);

	return name == NULL || strcmp(name, table->alias) == 0 ? table->alias : psprintf("%s %s", name, table->alias);
}

/* Names a filter by its columns, as in "filter on o (status, placed)". */
static void
explain_filter(const Table *table, const RestrictInfo *filter)
{
	Bitmapset  *columns = NULL;
	const char *separator = " (";
	StringInfoData text;

	pull_varattnos((Node *) filter->clause, table->rel->relid, &columns);
	initStringInfo(&text);
	appendStringInfo(&text, "filter on %s", table->alias);
	for (int member = -1; (member = bms_next_member(columns, member)) >= 0; separator = ", ")
	{
		const char *name = get_attname(table->rte->relid, member + FirstLowInvalidHeapAttributeNumber, true);

		appendStringInfo(&text, "%s%s", separator, name ? name : "*");
	}
	appendStringInfoString(&text, bms_is_empty(columns) ? "" : ")");
	add_explain_note(LEFT_LABEL, text.data);
}

/* `left` has a bit for each filter, in the order of the request. */
static void
explain_filters(const Table *table, uint64 left)
{
	ListCell   *cell;

	foreach(cell, table->rel->baserestrictinfo)
	{
		if (!is_sent_filter(lfirst(cell)))
			continue;
		if (left & 1)
			explain_filter(table, lfirst(cell));
		left >>= 1;
	}
}

static void
explain_join(const QueryBlock *block, TableSet tables)
{
	StringInfoData text;

	initStringInfo(&text);
	for (TableSet rest = tables; rest; rest &= rest - 1)
		appendStringInfo(&text, "%s%s", rest == tables ? "join of " : rest & (rest - 1) ? ", " : " and ",
						 block->tables[pg_rightmost_one_pos32(rest)].alias);
	add_explain_note(LEFT_LABEL, text.data);
}

/* Names the inputs that are not tables, whose rows and joins no model sees. */
static void
explain_derived_inputs(const QueryBlock *block, TableSet probed)
{
	const PlannerInfo *root = block->root;

	if (bms_membership(root->all_baserels) != BMS_MULTIPLE)
		return;
	for (int relid = -1; (relid = bms_next_member(root->all_baserels, relid)) >= 0;)
	{
		const RangeTblEntry *rte = root->simple_rte_array[relid];
		const char *kind = rte->rtekind == RTE_SUBQUERY ? "subquery" : rte->rtekind == RTE_CTE ? "CTE" :
			rte->rtekind == RTE_FUNCTION ? "function" : rte->rtekind == RTE_VALUES ? "list" : NULL;

		if (kind && !(probed & set_of_relid(block, relid)))
			add_explain_note(LEFT_LABEL, psprintf("joins with %s %s", kind, rte->eref->aliasname));
	}
}

void
explain_block(const QueryBlock *block, bool answered, TableSet probed)
{
	if (!wants_explain_notes() || block == NULL)
		return;

	const Reply *reply = &block->reply;

	for (int i = 0; i < block->sent_count; i++)
	{
		const Table *table = &block->tables[i];
		const TableNote *note = &reply->notes[i];
		bool		has_count = answered && find_count(reply, table_bit(i));

		if (reply->changed & table_bit(i))
			add_explain_note(reply->stale & table_bit(i) ? "Stale Tables" : "Changed Tables",
							 psprintf("%s (%s)", name_of(table), note->change));
		if (!(probed & table_bit(i)))
			explain_filters(table, has_count ? note->left_filters : PG_UINT64_MAX);
	}
	for (size_t i = 0; i < reply->left_join_count; i++)
		explain_join(block, reply->left_joins[i]);
	explain_derived_inputs(block, probed);
}
