/* The node of cached_subquery. It stores the rows of each call by the call's outer values, and replays them. */
#include "rewrite/plans.h"

#include "access/htup_details.h"
#include "common/hashfn.h"
#include "executor/executor.h"
#include "utils/datum.h"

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
	bool		is_complete;	/* a caller stops reading once it knows its answer */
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
	bool		may_repeat;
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

		/* If this call wants more rows than an earlier one read, the subquery starts again from its first. */
		if (entry && (entry->is_complete || cache->may_repeat) && cache->replayed < list_length(entry->rows))
			return ExecStoreMinimalTuple(list_nth(entry->rows, cache->replayed++), node->ss.ss_ScanTupleSlot, false);
		if (entry && entry->is_complete)
			return NULL;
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
	List	   *private = ((CustomScan *) node->ss.ps.plan)->custom_private;
	List	   *params = list_nth(private, CACHED_PARAMS);
	ListCell   *cell;

	begin_cover(node, flags);
	cache->may_repeat = intVal(list_nth(private, CACHED_MAY_REPEAT));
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
