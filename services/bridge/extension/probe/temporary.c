/*
 * Autovacuum never analyzes a temporary table, and until someone does, PostgreSQL takes it for ten full pages or more.
 * That protects a plan which is kept while the table fills. So where the true size replaces it, such a plan must be
 * made again once the table has grown.
 */
#include "probe/question.h"

#include "access/table.h"
#include "optimizer/cost.h"
#include "storage/bufmgr.h"
#include "utils/inval.h"
#include "utils/syscache.h"

#define KEPT_TABLES 64
/* A plan for a few rows still suits this many more. */
#define HARMLESS_GROWTH 16

typedef struct CountedTable
{
	Oid			oid;
	double		room;			/* the rows that may be written before its plans are dropped */
} CountedTable;

static CountedTable counted[KEPT_TABLES];
static uint64 counted_so_far;

static CountedTable *
find_counted(Oid oid)
{
	for (int i = 0; i < Min(counted_so_far, KEPT_TABLES); i++)
		if (counted[i].oid == oid)
			return &counted[i];
	return NULL;
}

static void
watch_growth(PlannerInfo *root, Oid oid, double rows)
{
	CountedTable *table = find_counted(oid);
	double		room = rows + HARMLESS_GROWTH;

	if (table)
		table->room = Min(table->room, room);
	else
		counted[counted_so_far++ % KEPT_TABLES] = (CountedTable) {oid, room};
	/* COPY passes no hook of ours. This at least ends the plan with the transaction. */
	root->glob->transientPlan = true;
}

void
note_written_rows(const QueryDesc *query)
{
	const PlannedStmt *plan = query->plannedstmt;
	ListCell   *cell;

	foreach(cell, counted_so_far > 0 ? plan->rtable : NIL)
	{
		const RangeTblEntry *rte = lfirst(cell);
		CountedTable *table = rte->rellockmode == RowExclusiveLock ? find_counted(rte->relid) : NULL;

		if (table == NULL)
			continue;
		table->room -= query->estate->es_processed;
		/* The rows that a WITH clause writes are not counted. */
		if (table->room < 0 || plan->hasModifyingCTE)
		{
			CacheInvalidateRelcacheByRelid(table->oid);
			table->oid = InvalidOid;
		}
	}
}

bool
size_temporary_table(Probing *probing, QueryBlock *block, RelOptInfo *rel)
{
	PlannerInfo *root = block->root;
	Oid			oid = root->simple_rte_array[rel->relid]->relid;
	Relation	heap = table_open(oid, NoLock);
	BlockNumber assumed_pages = rel->pages;
	ListCell   *cell;

	rel->pages = RelationGetNumberOfBlocks(heap);
	table_close(heap, NoLock);

	/* An empty table is about to be filled. */
	double		rows = count_all_rows(probing, root, rel);

	if (rows < 1)
	{
		rel->pages = assumed_pages;
		return false;
	}
	rel->tuples = rint(rows);
	foreach(cell, rel->indexlist)
		lfirst_node(IndexOptInfo, cell)->tuples = lfirst_node(IndexOptInfo, cell)->indpred == NIL ? rel->tuples :
			Min(lfirst_node(IndexOptInfo, cell)->tuples, rel->tuples);
	set_baserel_size_estimates(root, rel);
	ensure_count(block, rel);
	watch_growth(root, oid, rows);
	note_probe(root, rel, "a temporary table of %.0f row%s", rel->tuples, rel->tuples == 1 ? "" : "s");
	return true;
}

/* Gives a column without statistics its distinct values, in place of the planner's fixed 200. */
bool
describe_temporary_column(Probing *probing, AttrNumber number, VariableStatData *column)
{
	QueryBlock *block = probing->block;
	RelOptInfo *rel = column->rel;
	Oid			oid = probing->root->simple_rte_array[rel->relid]->relid;

	if (block == NULL || !(set_of(block, rel->relids) & probing->temporary_tables) || column->isunique || probing->is_describing ||
		!is_safe_expression(column->var) ||
		SearchSysCacheExists3(STATRELATTINH, ObjectIdGetDatum(oid), Int16GetDatum(number), BoolGetDatum(false)))
		return false;

	/* Counting groups itself asks for the column's statistics. */
	probing->is_describing = true;

	double		distinct = count_table_groups(probing, probing->root, rel, NIL, list_make1(column->var), rel->rows);

	probing->is_describing = false;
	if (distinct > 0)
		give_distinct_count(column, distinct);
	return distinct > 0;
}
