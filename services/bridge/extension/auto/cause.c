/* Says in a sentence why PostgreSQL's plan was slow. */
#include "auto/execution.h"

#include "access/htup_details.h"
#include "access/transam.h"
#include "catalog/pg_class.h"
#include "parser/parsetree.h"
#include "utils/rel.h"
#include "utils/syscache.h"

#define MAX_NAMED_TABLES 4

static const struct
{
	uint32		switches;
	const char *cause;
}			causes[] = {
	{REWRITE_CACHED_SUBQUERY, "A correlated subquery ran again and again for the same values."},
	{REWRITE_HASHED_NOT_IN, "The subquery of a NOT IN did not fit in work_mem, so it was read once for each row."},
	{REWRITE_SPLIT_OR, "An OR kept the planner from using the indexes of its arms."},
	{REWRITE_IMPLIED_BOUND, "An OR hid a bound that an index could have used."},
	{SWITCH_JOIN_LIMITS, "The statement has more tables than the collapse limits let the planner reorder."},
};

/* Whether a catalog's row was written since the good plan last ran. It releases the row. */
static bool
is_newer(HeapTuple row, TransactionId horizon)
{
	if (!HeapTupleIsValid(row))
		return false;

	TransactionId writer = HeapTupleHeaderGetXmin(row->t_data);

	ReleaseSysCache(row);
	return TransactionIdIsNormal(writer) && TransactionIdFollowsOrEquals(writer, horizon) &&
		TransactionIdPrecedes(writer, XidFromFullTransactionId(ReadNextFullTransactionId()));
}

/* What has happened to a table since then, or NULL. ANALYZE writes pg_class in place, so it leaves no trace there. */
static const char *
change_to(Oid table, TransactionId horizon)
{
	Relation	relation = RelationIdGetRelation(table);
	bool		is_analyzed = false;
	bool		is_altered = is_newer(SearchSysCache1(RELOID, ObjectIdGetDatum(table)), horizon);
	ListCell   *cell;

	if (relation == NULL)
		return NULL;
	for (int column = 1; column <= RelationGetNumberOfAttributes(relation); column++)
	{
		is_altered |= is_newer(SearchSysCache2(ATTNUM, ObjectIdGetDatum(table), Int16GetDatum(column)), horizon);
		is_analyzed |= is_newer(SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(table), Int16GetDatum(column),
												BoolGetDatum(relation->rd_rel->relkind == RELKIND_PARTITIONED_TABLE)), horizon);
	}
	foreach(cell, RelationGetIndexList(relation))
		is_altered |= is_newer(SearchSysCache1(INDEXRELID, ObjectIdGetDatum(lfirst_oid(cell))), horizon);
	RelationClose(relation);
	return is_analyzed ? "an ANALYZE of" : is_altered ? "a change to the columns or indexes of" : NULL;
}

/* What has happened to the statement's tables since then, or NULL. */
static char *
changes_since(const Execution *execution, TransactionId horizon)
{
	List	   *named = NIL;
	StringInfoData changes;
	ListCell   *cell;

	initStringInfo(&changes);
	foreach(cell, execution->postgres->relationOids)
	{
		Oid			table = lfirst_oid(cell);
		const char *change = list_length(named) < MAX_NAMED_TABLES && !list_member_oid(named, table) ?
			change_to(table, horizon) : NULL;

		if (change)
		{
			appendStringInfo(&changes, "%s%s %s", named == NIL ? "" : " and ", change, get_rel_name(table));
			named = lappend_oid(named, table);
		}
	}
	return named == NIL ? NULL : changes.data;
}

static char *
cause_of_flip(const Execution *execution)
{
	const Habit *habit = &execution->known.habit;
	char	   *changes = changes_since(execution, habit->horizon);

	if (changes == NULL && (execution->source->plan_shape.features & FEATURE_GENERIC) && !habit->was_generic)
		return "The prepared statement changed to its generic plan.";
	if (changes || (changes = changes_since(execution, habit->earlier_horizons[1])))
		return psprintf("The plan changed after %s.", changes);
	return "The plan changed with the statement's constants, a setting, a dropped index or the size of a table.";
}

static List *
tables_beneath(const PlannedStmt *statement, const Plan *plan, List *names)
{
	ListCell   *cell;

	if (is_table_scan(plan) || IsA(plan, CteScan) || IsA(plan, FunctionScan))
	{
		const RangeTblEntry *rte = rt_fetch(((const Scan *) plan)->scanrelid, statement->rtable);
		char	   *name = rte->rtekind == RTE_RELATION ? get_rel_name(rte->relid) : NULL;

		return list_append_unique(names, makeString(name ? name : rte->eref->aliasname));
	}
	foreach(cell, inputs_of(plan))
		names = tables_beneath(statement, lfirst(cell), names);
	return names;
}

static char *
misestimate_of(const Execution *execution)
{
	const Evidence *evidence = &execution->rescue.evidence;
	List	   *names = tables_beneath(execution->postgres, evidence->worst, NIL);
	StringInfoData out;
	ListCell   *cell;

	initStringInfo(&out);
	appendStringInfo(&out, "PostgreSQL expected %.0f row%s", evidence->worst->plan_rows, evidence->worst->plan_rows == 1 ? "" : "s");
	foreach(cell, names)
		if (foreach_current_index(cell) < MAX_NAMED_TABLES)
			appendStringInfo(&out, "%s%s", foreach_current_index(cell) == 0 ? " of " : " joined with ", strVal(lfirst(cell)));
	appendStringInfo(&out, evidence->is_worst_seen ? " and found at least %.0f." : ", where Rowcast counts %.0f.", evidence->worst_rows);
	return out.data;
}

char *
cause_of(const Execution *execution, const Rival *winner)
{
	if (winner == NULL || winner->kind == RIVAL_LAST_GOOD)
		return cause_of_flip(execution);
	for (size_t i = 0; i < lengthof(causes); i++)
		if (winner->candidate.switches & causes[i].switches)
			return pstrdup(causes[i].cause);
	if (winner->candidate.switches == SWITCH_REPLAN)
		return "The plan was costed so high that it was to be compiled, which takes longer than running it.";
	if (execution->rescue.evidence.worst)
		return misestimate_of(execution);
	if (execution->source->plan_shape.features & FEATURE_GENERIC)
		return "The prepared statement's generic plan did not suit these values.";
	if (IsA(execution->supply.producer, LimitState))
		return "The plan counted on reaching its LIMIT early, and the rows lay further on.";
	if (winner->candidate.switches & SWITCH_CACHED_COSTS)
		return "With better counts of rows, and with costs for data that is in memory, another plan was much cheaper.";
	return "With better counts of rows, another plan was much cheaper.";
}
