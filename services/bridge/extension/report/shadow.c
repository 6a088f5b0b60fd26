/* Shadow mode: finds where the model and PostgreSQL differ most, and logs that without any constant. */
#include "planning/planning.h"
#include "report/report.h"

#include "utils/builtins.h"

/* The tables of a set, as in "customers c, orders o". */
static const char *
name_tables(const QueryBlock *block, TableSet set)
{
	StringInfoData names;

	/* GEQO plans each candidate in a context that it then frees. */
	MemoryContext caller = MemoryContextSwitchTo(block->root->planner_cxt);

	initStringInfo(&names);
	for (int i = 0; i < block->table_count; i++)
	{
		const Table *table = &block->tables[i];

		if ((set & table_bit(i)) == 0)
			continue;

		const char *name = get_rel_name(table->rte->relid);

		appendStringInfo(&names, "%s%s", names.len > 0 ? ", " : "", quote_identifier(name));
		if (strcmp(name, table->alias) != 0)
			appendStringInfo(&names, " %s", quote_identifier(table->alias));
	}
	MemoryContextSwitchTo(caller);
	return names.data;
}

/* Compares a relation's rows with the model's count, and keeps the statement's largest differences. */
void
compare_rows(QueryBlock *block, const RelOptInfo *rel, Report *report)
{
	TableSet	set = set_of(block, rel->relids);
	Count	   *count = find_count(&block->reply, set);
	Difference *kept = report->differences;
	int			place = KEPT_DIFFERENCES - 1;

	if (count == NULL || count->used)
		return;
	note_applied(block, set);

	double		native_rows = clamp_row_est(rel->rows);
	double		model_rows = clamp_row_est(rows_of(block, set));
	double		ratio = Max(native_rows / model_rows, model_rows / native_rows);

	if (ratio <= kept[place].ratio)
		return;
	for (; place > 0 && ratio > kept[place - 1].ratio; place--)
		kept[place] = kept[place - 1];
	kept[place] = (Difference) {name_tables(block, set), native_rows, model_rows, ratio};
}

char *
describe_difference(const Difference *difference)
{
	return psprintf("(%s): PostgreSQL %.0f rows, model %.0f", difference->tables, difference->native_rows,
					difference->model_rows);
}

/* Logs the differences that reach rowcast.shadow_ratio. */
void
log_differences(const Report *report, int64 query_id)
{
	const Difference *kept = report->differences;
	StringInfoData detail;

	if (kept[0].ratio < settings.shadow_ratio)
		return;
	initStringInfo(&detail);
	for (int i = 0; i < KEPT_DIFFERENCES && kept[i].ratio >= settings.shadow_ratio; i++)
		appendStringInfo(&detail, "%s%s", i > 0 ? "; " : "", describe_difference(&kept[i]));

	/* Privileges on a view may not have been checked yet, so the client gets this only if it could read anything. */
	ereport(superuser() ? LOG : LOG_SERVER_ONLY,
			(errmsg("rowcast shadow: estimates differ by a factor of %.1f, query id " INT64_FORMAT,
					kept[0].ratio, query_id),
			 errdetail_internal("%s", detail.data), errhidestmt(true), errhidecontext(true)));
}
