/*
 * cached_subquery runs a correlated subquery once for each distinct set of outer values, and replays its rows after
 * that. The rest of the plan is unchanged, so the subquery runs with no values that the original would not give it.
 */
#include "rewrite/plans.h"
#include "rewrite/rewrite.h"

#include "access/htup_details.h"
#include "catalog/pg_class.h"
#include "catalog/pg_statistic.h"
#include "common/hashfn.h"
#include "executor/executor.h"
#include "parser/parsetree.h"
#include "utils/datum.h"
#include "utils/selfuncs.h"
#include "utils/syscache.h"

/* The outer values as bytes. An equality operator would take 1.0 for 1.00, which the subquery can tell apart. */
typedef struct Key
{
	char	   *bytes;
	Size		length;
} Key;

typedef struct Entry
{
	Key			key;
	List	   *rows;			/* MinimalTuples */
	bool		is_complete;	/* EXISTS, ANY and ALL stop reading once they know their answer */
} Entry;

typedef enum Phase
{
	PHASE_LOOKUP,
	PHASE_REPLAY,
	PHASE_RUN
} Phase;

typedef struct Cache
{
	CustomScanState node;
	Bitmapset  *params;			/* the outer values */
	int16	   *lengths;		/* of their types, in the same order */
	bool	   *by_value;
	MemoryContext memory;		/* holds the entries */
	HTAB	   *entries;		/* NULL while there is none */
	Entry	   *entry;			/* the current call's, or NULL if it did not fit */
	Phase		phase;
	int			replayed;
	int64		hits;
	int64		overflows;
} Cache;

static uint32
hash_key(const void *key, Size size)
{
	return hash_bytes((unsigned char *) ((const Key *) key)->bytes, ((const Key *) key)->length);
}

static int
compare_keys(const void *left, const void *right, Size size)
{
	const Key  *a = left;
	const Key  *b = right;

	return a->length != b->length || memcmp(a->bytes, b->bytes, a->length) != 0;
}

/* The current outer values, in memory that lasts until the next rescan. */
static Key
current_key(Cache *cache)
{
	ExprContext *context = cache->node.ss.ps.ps_ExprContext;
	ParamExecData *values = context->ecxt_param_exec_vals;
	Key			key = {0};

	for (int i = 0, id = -1; (id = bms_next_member(cache->params, id)) >= 0; i++)
		key.length += datumEstimateSpace(values[id].value, values[id].isnull, cache->by_value[i], cache->lengths[i]);

	char	   *end = key.bytes = MemoryContextAllocHuge(context->ecxt_per_tuple_memory, key.length);

	for (int i = 0, id = -1; (id = bms_next_member(cache->params, id)) >= 0; i++)
		datumSerialize(values[id].value, values[id].isnull, cache->by_value[i], cache->lengths[i], &end);
	return key;
}

static void
forget_entries(Cache *cache)
{
	MemoryContextReset(cache->memory);
	cache->entries = NULL;
	cache->entry = NULL;
}

/* A full cache starts afresh. That is simple, and suits outer values that come in order. */
static bool
has_room(Cache *cache, Size bytes)
{
	if (MemoryContextMemAllocated(cache->memory, true) + bytes <= hash_memory_bytes())
		return true;
	cache->overflows++;
	forget_entries(cache);
	return false;
}

static void
look_up(Cache *cache)
{
	HASHCTL		table = {.keysize = sizeof(Key), .entrysize = sizeof(Entry), .hash = hash_key, .match = compare_keys, .hcxt = cache->memory};
	Key			key = current_key(cache);
	bool		is_known;

	if (cache->entries == NULL)
		cache->entries = hash_create("cached_subquery", 16, &table, HASH_ELEM | HASH_FUNCTION | HASH_COMPARE | HASH_CONTEXT);
	cache->entry = hash_search(cache->entries, &key, HASH_ENTER, &is_known);
	cache->hits += is_known;
	cache->replayed = 0;
	cache->phase = PHASE_REPLAY;
	if (!is_known && has_room(cache, key.length))
		*cache->entry = (Entry) {.key = {memcpy(MemoryContextAllocHuge(cache->memory, key.length), key.bytes, key.length), key.length}};
}

static void
store_row(Cache *cache, TupleTableSlot *row)
{
	MemoryContext caller = MemoryContextSwitchTo(cache->memory);

	cache->entry->rows = lappend(cache->entry->rows, ExecCopySlotMinimalTuple(row));
	MemoryContextSwitchTo(caller);
	has_room(cache, 0);
}

static TupleTableSlot *
next_row(CustomScanState *node)
{
	Cache	   *cache = (Cache *) node;

	if (cache->phase == PHASE_LOOKUP)
		look_up(cache);
	if (cache->phase == PHASE_REPLAY)
	{
		Entry	   *entry = cache->entry;

		if (entry && cache->replayed < list_length(entry->rows))
			return ExecStoreMinimalTuple(list_nth(entry->rows, cache->replayed++), node->ss.ss_ScanTupleSlot, false);
		if (entry && entry->is_complete)
			return NULL;
		/* Only ANY and ALL can want more than an earlier call read. It does not matter to them that rows come twice. */
		if (entry)
		{
			list_free_deep(entry->rows);
			entry->rows = NIL;
		}
		restart_input(node);
		cache->phase = PHASE_RUN;
	}

	TupleTableSlot *row = ExecProcNode(outerPlanState(node));

	if (cache->entry && TupIsNull(row))
		cache->entry->is_complete = true;
	else if (cache->entry)
		store_row(cache, row);
	return row;
}

static void
rescan(CustomScanState *node)
{
	Cache	   *cache = (Cache *) node;

	if (has_other_changes(node, cache->params))
		forget_entries(cache);
	cache->phase = PHASE_LOOKUP;
}

static void
begin(CustomScanState *node, EState *estate, int flags)
{
	Cache	   *cache = (Cache *) node;
	List	   *params = ((CustomScan *) node->ss.ps.plan)->custom_private;
	ListCell   *cell;

	begin_cover(node, flags);
	foreach(cell, params)
		cache->params = bms_add_member(cache->params, lfirst_int(cell));
	cache->lengths = palloc(list_length(params) * sizeof(int16));
	cache->by_value = palloc(list_length(params) * sizeof(bool));
	for (int i = 0, id = -1; (id = bms_next_member(cache->params, id)) >= 0; i++)
		get_typlenbyval(list_nth_oid(estate->es_plannedstmt->paramExecTypes, id), &cache->lengths[i], &cache->by_value[i]);
	/* Small blocks, so that little of the allowance lies unused in the last one. */
	cache->memory = AllocSetContextCreate(CurrentMemoryContext, "rowcast cached_subquery", ALLOCSET_SMALL_SIZES);
}

static void
end(CustomScanState *node)
{
	ExecEndNode(outerPlanState(node));
}

static void
explain(CustomScanState *node, List *ancestors, ExplainState *output)
{
	if (!output->analyze)
		return;
	ExplainPropertyInteger("Cache Hits", NULL, ((Cache *) node)->hits, output);
	ExplainPropertyInteger("Cache Overflows", NULL, ((Cache *) node)->overflows, output);
}

static Node *
create_state(CustomScan *plan)
{
	static const CustomExecMethods methods = {
		.CustomName = "cached_subquery", .BeginCustomScan = begin, .ExecCustomScan = next_row,
		.ReScanCustomScan = rescan, .EndCustomScan = end, .ExplainCustomScan = explain,
	};
	CustomScanState *node = palloc0(sizeof(Cache));

	NodeSetTag(node, T_CustomScanState);
	node->methods = &methods;
	return (Node *) node;
}

const CustomScanMethods cached_subquery_methods = {"rowcast cached_subquery", create_state};

/* The number of distinct values of a table's column. For anything else, the planner's usual guess. */
static double
distinct_values(const PlannedStmt *statement, const Node *value)
{
	const Var  *column = (const Var *) value;

	if (!IsA(value, Var) || column->varnosyn < 1 || column->varnosyn > list_length(statement->rtable))
		return DEFAULT_NUM_DISTINCT;

	RangeTblEntry *entry = rt_fetch(column->varnosyn, statement->rtable);
	HeapTuple	table = SearchSysCache1(RELOID, ObjectIdGetDatum(entry->relid));
	HeapTuple	statistics = SearchSysCache3(STATRELATTINH, ObjectIdGetDatum(entry->relid), Int16GetDatum(column->varattnosyn),
											 BoolGetDatum(entry->relkind == RELKIND_PARTITIONED_TABLE));
	double		distinct = statistics ? ((Form_pg_statistic) GETSTRUCT(statistics))->stadistinct : 0;

	/* A negative number is a share of the table's rows. */
	if (distinct < 0 && table)
		distinct *= -((Form_pg_class) GETSTRUCT(table))->reltuples;
	if (table)
		ReleaseSysCache(table);
	if (statistics)
		ReleaseSysCache(statistics);
	return distinct > 0 ? distinct : DEFAULT_NUM_DISTINCT;
}

bool
cache_subqueries(PlannedStmt *statement, double *runs)
{
	List	   *calls = subplan_calls_in(statement);
	bool		is_changed = false;
	ListCell   *cell;
	ListCell   *value;

	foreach(cell, calls)
	{
		SubPlan    *call = lfirst(cell);

		if (call->parParam == NIL || is_rewrite_node(plan_of(statement, call)))
			continue;
		cover_subplan(statement, call, &cached_subquery_methods)->custom_private = list_copy(call->parParam);
		runs[call->plan_id] = 1;
		foreach(value, call->args)
			runs[call->plan_id] *= distinct_values(statement, lfirst(value));
		is_changed = true;
	}
	return is_changed;
}
